"""Exponential default times."""

from mcengine.models.steps.intensity import HazardClock

SAMPLER = HazardClock
