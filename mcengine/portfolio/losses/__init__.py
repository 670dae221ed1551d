"""Simulating defaults and rating moves, and what they cost."""
