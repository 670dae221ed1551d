"""Each firm's own PD: given in the table, or else from its model, or else from its rating."""

from typing import Any

import numpy as np

from mcengine.errors import InputError
from mcengine.portfolio.firms import FirmGroup
from mcengine.studies.portfolio.inputs.files import Inputs
from mcengine.studies.portfolio.inputs.holdings import Holdings
from mcengine.studies.portfolio.inputs.model_parameters import ModelReader
from mcengine.studies.portfolio.inputs.pd_curve import PDCurve, read_pd_curve
from mcengine.studies.portfolio.inputs.ratings import firm_ratings, read_states
from mcengine.studies.portfolio.inputs.transitions import read_transitions
from mcengine.studies.portfolio.scenario import Scenario


class Marginals:
    """Under migration every firm goes by its rating, and in the structural mode by its model."""

    def __init__(self, scenario: Scenario, holdings: Holdings, inputs: Inputs, calibrated: Any, walks: bool) -> None:
        self._period = scenario.period
        table, mode = holdings.table, scenario.mode
        self.curve = curve = read_pd_curve(holdings, scenario.period)
        header = next(iter(curve.headers), None)
        if mode != "default":
            for name in curve.headers:
                table.warn(f"column {name!r} is not used in the {mode} mode.")
            self.curve = curve = PDCurve(curve.terms[:0], curve.pds[:0], [], False)
        if any(term != scenario.period for term in curve.terms):
            inputs.corrections.add("PD curve")
        self.transitions = read_transitions(scenario, holdings, inputs)
        if mode == "migration" and scenario.transitions is None:
            raise InputError("transitions is missing: migration needs it. Give the file of a transition matrix.")
        self.reader = ModelReader(scenario, holdings, inputs, calibrated)
        left = ~curve.given
        self.rated = left & (mode == "migration")
        if mode == "default" and self.transitions and left.any():
            has_model = (self.reader.named != "") | ~np.isnan(self.reader.column("asset"))
            self.rated = left & ~has_model & (firm_ratings(holdings, self.transitions) != "")
        left &= ~self.rated
        if left.any() and not self.reader.is_possible():
            _refuse_without_pd(holdings, left, header, scenario)
        if calibrated and not left.any():
            inputs.notices.append("Every firm has a PD or a rating of its own, so no calibrated PD is used.")
        self.modelled = left
        self.firm_groups = self.reader.read(left, walks or mode == "structural") if left.any() else []
        self.states = np.zeros(len(left), np.int64)
        if self.rated.any():
            assert self.transitions is not None
            self.states = read_states(
                holdings, self.transitions, self.rated, np.max(scenario.horizon) / scenario.period
            )

    def rough_pd(
        self, years: float | np.ndarray, firm_groups: list[FirmGroup], states: np.ndarray | None = None
    ) -> np.ndarray:
        """Over one time, or each firm's own. Where a model's rule has no closed form, the PD at maturity stands in.

        `firm_groups` is `self.firm_groups`, shocked or not, and `states` holds any downgraded ratings.
        """
        years = np.broadcast_to(years, self.rated.shape)
        pd = self.curve.at(years)
        if self.rated.any():
            assert self.transitions is not None
            states = self.states if states is None else states
            pd[self.rated] = self.transitions.pd(states[self.rated], years[self.rated] / self._period)
        for group in firm_groups:
            own = years[group.index]
            pd[group.index] = group.rough_pd(own if np.ptp(own) else float(own[0]))
        return pd


def _refuse_without_pd(holdings: Holdings, left: np.ndarray, header: str | None, scenario: Scenario) -> None:
    table = holdings.table
    if scenario.mode == "structural":
        raise table.lacks(
            "asset", "; the structural mode needs asset, debt and the model's parameters, or a calibration"
        )
    if holdings.find("rating") and scenario.transitions is None and scenario.rating_pds is None and header is None:
        raise InputError(
            f"{table.name} has ratings but no PDs. Give transitions, or rating_pds = {{AAA = 0.0001, ...}}."
        )
    if header is None and not holdings.find("rating"):
        raise table.lacks("pd", ", or give ratings, or asset, debt and volatility, or a calibration")
    holdings.refuse_firms(
        left, header or holdings.find("rating"), lambda _: "every firm needs a PD or a rating. Fill it in"
    )
