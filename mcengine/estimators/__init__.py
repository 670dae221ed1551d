"""Estimators of asset value and its dynamics from equity, one family a file."""
