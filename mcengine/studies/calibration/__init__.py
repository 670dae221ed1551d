"""The calibration study: real firms' files in, a history of PDs out."""

from mcengine.studies.calibration.scenario import Scenario
from mcengine.studies.calibration.study import build

__all__ = ["Scenario", "build"]
