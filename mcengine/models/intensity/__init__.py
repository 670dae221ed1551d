"""Reduced-form models."""
