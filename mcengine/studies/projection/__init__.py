"""Defaults, ratings and losses period by period, under paths of the factors or of the economy."""
