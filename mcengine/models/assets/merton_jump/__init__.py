"""Merton's lognormal jumps."""
