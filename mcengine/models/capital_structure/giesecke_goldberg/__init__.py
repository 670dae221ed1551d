"""Giesecke and Goldberg's unseen barrier."""
