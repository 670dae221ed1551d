"""Geske's compound option."""
