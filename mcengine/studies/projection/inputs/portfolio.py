"""A portfolio as a projection reads it."""

from collections.abc import Iterator

import numpy as np

from mcengine.errors import InputError
from mcengine.portfolio.periods.repayment import Amortisation
from mcengine.studies.portfolio.inputs.files import Inputs
from mcengine.studies.portfolio.inputs.portfolio import Portfolio
from mcengine.studies.portfolio.inputs.unused import unused_settings
from mcengine.studies.portfolio.scenario import MAX_LEVELS, settled
from mcengine.studies.portfolio.stresses import BASE
from mcengine.studies.projection.inputs.loan_terms import KNOWN_COLUMNS, read_repayment, read_stages
from mcengine.studies.projection.inputs.period_matrix import period_matrix
from mcengine.studies.projection.scenario import Scenario
from mcengine.tables.wording import counted

ONE_PERIOD_KEYS = {
    "horizon": "Give periods and periods_per_year",
    "curves": "A projection counts defaults, and revalues no bond. Leave them out",
    "common_jumps": "Leave them out, and give the firms a model with jumps, or a stress a factor_path",
}
"""Keys of a portfolio that are refused, each with its fix."""
IDLE_KEYS = {
    "sampling": "a projection draws plain paths. Raise paths for far levels",
    "contributions": "a projection shares out only expected losses. Give group_by for those",
    "exact_distribution": "a projection has exact means, but no exact law of the loss",
    "curves_start": "there are no curves",
}
_DIMENSIONS = ("period", "years", "quantile", "rating", "term", "driver", "macro_series")
_DATES = ("history_date", "scenario_date", "backtest_date")
_OTHER_NAMES = ("weight", "default_rate", "credit_loss", "exact", "se", "low", "high", "difference")


class ProjectedPortfolio(Portfolio):
    """Its scenario has the horizon of the projection, and no table for the base."""

    scenario: Scenario
    _known = KNOWN_COLUMNS
    _walks = True
    _parent_may_be_label = False
    reserved = frozenset(_DIMENSIONS + _DATES + _OTHER_NAMES)

    def __init__(self, scenario: Scenario, inputs: Inputs) -> None:
        for key, fix in ONE_PERIOD_KEYS.items():
            if key in scenario.model_fields_set and getattr(scenario, key) is not None:
                raise InputError(f'{key} belongs to study = "portfolio". {fix}.')
        if len(scenario.quantiles) > MAX_LEVELS:
            raise InputError(f"quantiles may hold up to {MAX_LEVELS} values. Give fewer.")
        stresses = {label: stress for label, stress in scenario.stresses.items() if label != BASE}
        changed = {"horizon": scenario.periods / scenario.periods_per_year, "stresses": stresses}
        super().__init__(settled(scenario.model_copy(update=changed)), inputs)
        self.period_matrix = period_matrix(self.scenario, self.marginals, inputs)
        self.walks = self._walking()
        """Over firms: whether its assets are simulated."""
        self.stages = read_stages(self.holdings, self.defaulted)

    def _read_terms(self) -> tuple[np.ndarray, None]:
        marginals = self.marginals
        self.defaulted = marginals.rough_pd(1e-3 / self.scenario.periods_per_year, marginals.firm_groups) == 1
        """Over firms: whether each is in default from the start."""
        self.repayment, maturity = read_repayment(self.scenario, self.holdings, self.inputs, marginals, self.defaulted)
        return maturity, None

    def _walking(self) -> np.ndarray:
        """The other firms under a model follow its curve of PDs."""
        scenario, walks = self.scenario, np.zeros(len(self.holdings.firms), bool)
        can_walk = np.ones(len(walks), bool)
        if scenario.macro is not None:  # the economy reaches the others through the credit factor
            can_walk = np.isin(self.holdings.firms, self.calibrated.fits.index if self.calibrated else [])
        for group in self.marginals.firm_groups:
            from mcengine.portfolio.losses.structural.passage import is_brownian  # which brings the models with it

            is_passage = group.rule in ("first_passage", "monitored")
            walks[group.index] = can_walk[group.index] & (is_passage and is_brownian(group))
            if not (count := int((~walks[group.index]).sum())) or not is_passage:
                continue
            reason = "[macro] has no returns of theirs" if is_brownian(group) else "a projection does not support that"
            firms = f"The assets of {counted(count, 'firm')} under {group.model._kind} are not simulated, as {reason}"
            if not group.model.has_closed_form(group.rule):
                raise InputError(f'{firms}, and their PDs have no closed form. Set default = "maturity".')
            self.inputs.notices.append(f"{firms}. They follow their first-passage PDs, as firms with a PD curve do.")
        if scenario.copula == "t" and walks.any():
            self.inputs.notices.append(
                f'copula = "t" is not used for {counted(walks.sum(), "firm")} whose asset paths are simulated.'
            )
        return walks

    def unused(self) -> Iterator[str]:
        scenario, repayment = self.scenario, self.repayment
        falls = np.isin(repayment.amortisation, (Amortisation.LINEAR, Amortisation.ANNUITY)).any()
        ends = (self.maturity < scenario.horizon).any() or (repayment.amortisation != Amortisation.BULLET).any()
        rules = [
            *((key, True, reason) for key, reason in IDLE_KEYS.items()),
            ("stop_at_maturity", not ends, "no loan is known to be repaid within the periods"),
            ("coupons_per_year", not (falls or repayment.discount_rate.any()), "no loan amortises or is discounted"),
            ("steps_per_year", not self.walks.any(), "no firm's assets are simulated"),
            ("group_by", False, ""),
            ("persistence", not self.dependence.common_variance.any(), "the firms load on no factor"),
            ("persistence", bool(self.walks.all()), "all firms follow asset paths, whose returns do not persist"),
        ]
        return unused_settings(self, rules)
