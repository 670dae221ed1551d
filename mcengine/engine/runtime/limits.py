"""The most that a run may ask for."""

MOST_LOCAL = 1024
MOST_JOBS = 10_000
