"""Katz's q-Gaussian."""
