"""Each firm's own PD: given in the table, or else from its model, or else from its rating."""

from typing import Any

import numpy as np

from mcengine.errors import InputError
from mcengine.portfolio.firms import FirmGroup
from mcengine.portfolio.migration import compounded_pd
from mcengine.studies.portfolio.inputs.files import Inputs
from mcengine.studies.portfolio.inputs.holdings import Holdings
from mcengine.studies.portfolio.inputs.model_parameters import ModelReader
from mcengine.studies.portfolio.inputs.ratings import read_states, read_transitions
from mcengine.studies.portfolio.scenario import Scenario


class Marginals:
    """Under migration every firm goes by its rating, and in the structural mode by its model."""

    def __init__(self, scenario: Scenario, holdings: Holdings, inputs: Inputs, calibrated: Any) -> None:
        self._period = scenario.period
        table, mode = holdings.table, scenario.mode
        header = holdings.find("pd")
        self._given = holdings.of_firms(holdings.fractions(header, "a PD"), header)
        if mode != "default" and header:
            table.warn(f"column {header!r} is not used in the {mode} mode.")
            self._given = np.full(len(holdings.firms), np.nan)
        self.transitions = read_transitions(scenario, holdings, inputs)
        if mode == "migration" and scenario.transitions is None:
            raise InputError("transitions is missing: migration needs it. Give the file of a transition matrix.")
        self.reader = ModelReader(scenario, holdings, calibrated)
        left = np.isnan(self._given)
        self._rated = left & (mode == "migration")
        if mode == "default" and self.transitions and left.any():
            has_model = (self.reader.named != "") | ~np.isnan(self.reader.column("asset"))
            self._rated = left & ~has_model & (holdings.firm_text(holdings.find("rating")) != "")
        left &= ~self._rated
        if left.any() and not self.reader.is_possible():
            _refuse_without_pd(holdings, left, header, scenario)
        if mode == "default" and (calibrated or scenario.model or scenario.models) and not left.any():
            inputs.notices.append("Every firm has a PD or a rating of its own, so no model's PD is used.")
        self.firm_groups = self.reader.read(left, mode == "structural") if left.any() else []
        self.states = np.zeros(len(left), np.int64)
        if self._rated.any():
            assert self.transitions is not None
            self.states = read_states(
                holdings, self.transitions, self._rated, np.max(scenario.horizon) / scenario.period
            )

    def pd(self, horizon: float, firm_groups: list[FirmGroup]) -> np.ndarray:
        """`firm_groups` is `self.firm_groups`, shocked or not. NaN where a model's rule has no closed form."""
        pd = compounded_pd(self._given, horizon / self._period).copy()
        if self._rated.any():
            assert self.transitions is not None
            pd[self._rated] = self.transitions.pd(horizon / self._period)[self.states[self._rated]]
        for group in firm_groups:
            if group.model.has_closed_form(group.rule):
                pd[group.index] = group.pd(horizon)
        return pd

    def rough_pd(self, horizon: float, firm_groups: list[FirmGroup]) -> np.ndarray:
        """The same with the PD at maturity in the gaps."""
        pd = self.pd(horizon, firm_groups)
        for group in firm_groups:
            if not group.model.has_closed_form(group.rule):
                pd[group.index] = group.pd(horizon, group.model._exact_rules[0])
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
