"""Merton's model with equity seen through trading noise (Duan and Fulop)."""
