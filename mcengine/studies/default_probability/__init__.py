"""Simulated probabilities of default beside their closed forms."""

from mcengine.studies.default_probability.scenario import Scenario
from mcengine.studies.default_probability.study import build

__all__ = ["Scenario", "build"]
