"""First passage of GBM to the boundary that shareholders choose."""

from collections.abc import Sequence
from functools import cached_property

from mcengine.kernels.draws import Draws
from mcengine.models.capital_structure.fixed_loss import FixedLoss
from mcengine.simulation.sampler import Case, Dates, Experiment, Outcome


class ChosenBoundary(FixedLoss):
    firm_keys = ("asset", "debt", "rate")
    readout_keys = ()

    @cached_property
    def boundary(self) -> float:
        asset = self.firm["asset"]
        return min(self.model.default_boundary(self.firm["debt"], self.firm["rate"], asset=asset), asset)

    @property
    def loss(self) -> float:
        debt = self.firm["debt"]
        return 1 - (1 - self.model.bankruptcy_cost) * self.boundary / debt if debt else float("nan")

    def check(self, horizon: float) -> None:
        super().check(horizon)
        if "debt" in self.firm:
            _ = self.boundary  # refuses debt that no coupon sells at par

    def certain(self, case: Case) -> bool:
        return super().certain(self._as_passage(case))

    def experiment(self, cases: Sequence[Case], dates: Dates, tilt: bool) -> Experiment:
        passage = super().experiment([self._as_passage(case) for case in cases], dates, tilt)

        def outcome(draws: Draws) -> Outcome:
            found = passage.outcome(draws)
            found.loss.fill(self.loss)
            return found

        return Experiment(outcome, passage.log_scale)

    def _as_passage(self, case: Case) -> Case:
        firm = {"asset": case.firm["asset"], "debt": 0.0, "barrier": self.boundary, "barrier_growth": 0.0}
        return Case("first_passage", case.horizon, firm)


SAMPLER = ChosenBoundary
