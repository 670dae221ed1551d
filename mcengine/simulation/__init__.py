"""Walks, default rules, bridges and tilts. Knows no particular model."""
