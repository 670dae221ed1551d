"""Assets over a moving debt, and a Vasicek rate, simulated together."""

import dataclasses
import math
from collections.abc import Sequence
from functools import cached_property

from mcengine.models.stochastic_rate.rate_dynamics import RateDynamics
from mcengine.models.stochastic_rate.sampler import ShortRateProcess
from mcengine.simulation.sampler import Case, Dates, Experiment


class LeverageProcess(ShortRateProcess):
    """Walks the change in ln(assets / debt), in which today's debt is a constant barrier. Without debt, the assets."""

    firm_keys = ("asset", "debt")
    readout_keys = ()

    @cached_property
    def dynamics(self) -> RateDynamics:
        if not self.firm.get("debt"):
            return self.model._asset_dynamics()
        law = self.model._dynamics(math.log(self.firm["asset"]) - math.log(self.firm["debt"]), 0.0)
        return dataclasses.replace(law, start=0.0, trend=law.trend - law.pull * law.start)

    def experiment(self, cases: Sequence[Case], dates: Dates, tilt: bool) -> Experiment:
        return super().experiment([_at_debt(case) for case in cases], dates, tilt)

    def refine(self, cases: Sequence[Case], dates: Dates, tilt: bool) -> Dates:
        return super().refine([_at_debt(case) for case in cases], dates, tilt)

    def certain(self, case: Case) -> bool:
        return super().certain(_at_debt(case))


def _at_debt(case: Case) -> Case:
    return dataclasses.replace(case, firm={**case.firm, "barrier": case.firm["debt"], "barrier_growth": 0.0})


SAMPLER = LeverageProcess
