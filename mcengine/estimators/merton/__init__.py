"""Estimators under Merton's model."""
