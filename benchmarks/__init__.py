"""Speed, as ratios to plain NumPy and to peers, measured in one run."""
