"""Katz's q-Gaussian law, fitted to asset returns."""
