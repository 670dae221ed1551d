"""Study `estimator_bias`: simulate firms from a known truth, fit each with every estimator, and measure the errors."""

from mcengine.studies.estimator_bias.scenario import Scenario
from mcengine.studies.estimator_bias.study import build

__all__ = ["Scenario", "build"]
