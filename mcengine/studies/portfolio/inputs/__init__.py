"""Reading and checking a portfolio's tables."""
