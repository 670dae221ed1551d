"""The structural mode: defaults from correlated asset paths."""
