"""Defaults, ratings and losses period by period, under paths of the factors or of the economy."""

from mcengine.studies.projection.scenario import Scenario
from mcengine.studies.projection.study import build

__all__ = ["Scenario", "build"]
