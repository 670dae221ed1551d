"""Collin-Dufresne and Goldstein's mean-reverting leverage."""
