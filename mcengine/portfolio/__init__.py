"""Portfolios of correlated firms: dependence, losses, risk measures and their closed forms."""
