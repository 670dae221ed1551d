"""Regressions that tie credit to the economy. They take arrays over periods, with NaN where a value is missing."""
