"""Matching the firms of two panels, through whichever codes they share."""
