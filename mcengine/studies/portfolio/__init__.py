"""Correlated defaults and rating moves in a portfolio: its tail, who causes it, and what stresses do."""

from mcengine.studies.portfolio.scenario import Scenario
from mcengine.studies.portfolio.study import build

__all__ = ["Scenario", "build"]
