"""Firms under a Vasicek short rate."""
