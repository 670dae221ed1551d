"""Cells, and the numbers and dates in them."""
