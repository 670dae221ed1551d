"""Kou's double-exponential jumps."""
