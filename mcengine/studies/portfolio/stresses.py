"""The stresses and horizons of a scenario, as a labelled grid of distinct cases."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mcengine.errors import InputError
from mcengine.portfolio.dependence import Dependence
from mcengine.portfolio.firms import FirmGroup, Shock
from mcengine.portfolio.losses.loans import RandomLGD
from mcengine.studies.portfolio.inputs.portfolio import Portfolio
from mcengine.studies.portfolio.scenario import Stress
from mcengine.studies.portfolio.variables import dimension_name
from mcengine.studies.shared.grid import Grid, ModelEntry, build_grid

BASE = "base"
MAX_CASES = 5000
MAX_VALUES = 50_000_000
"""Cases times loans times the levels, or the ratings."""

_NUMBERS = Stress.model_fields.keys() - {"factors", "where"}
"""A projection's stress has further keys, which it reads itself."""


@dataclass(frozen=True)
class Changes:
    """One stress at one severity."""

    key: str
    factors: Mapping[str, float]
    numbers: Mapping[str, float]
    loans: np.ndarray
    firms: np.ndarray
    """Like `loans`, whether each is struck."""
    severity: float

    def on_firms(self, name: str) -> np.ndarray:
        return self._on(self.firms, name)

    def on_loans(self, name: str) -> np.ndarray:
        return self._on(self.loans, name)

    def shocked(self, groups: list[FirmGroup]) -> list[FirmGroup]:
        if not self.numbers.keys() & set(Shock._fields):
            return groups
        return [group.shocked(Shock(*map(self.on_firms, Shock._fields))) for group in groups]

    def lgds(self, portfolio: Portfolio) -> tuple[np.ndarray, RandomLGD | None]:
        """Those that are fixed, with 0 for the others; and the random ones."""
        scale = self.on_loans("lgd_scale")
        lgd, random = np.minimum(portfolio.lgd * scale, 1), portfolio.random_lgd
        if random is None:
            return lgd, None
        return np.where(random.curve < 0, lgd, 0.0), dataclasses.replace(random, scale=scale)

    def scaled_dependence(self, portfolio: Portfolio) -> Dependence:
        """Under `correlation_scale`."""
        dependence, scale = portfolio.dependence, self.on_firms("correlation_scale")
        if "correlation_scale" not in self.numbers:
            return dependence
        if capped := (dependence.common_variance * scale > 1 + 1e-9).sum():
            portfolio.inputs.notices.append(
                f"{self.key}.correlation_scale is capped for {capped:,} firms, as factors then explain all "
                "their variance. correlation_blend has no such cap."
            )
        return dependence.scaled(scale)

    def _on(self, struck: np.ndarray, name: str) -> np.ndarray:
        neutral = 1.0 if name.endswith("_scale") else 0.0
        return np.where(struck, self.numbers.get(name, neutral), neutral)


def stress_grid(portfolio: Portfolio) -> Grid:
    """Each cell's `model` is its `Changes`, and its first dimension the stress."""
    scenario = portfolio.scenario
    if BASE in scenario.stresses or any(not label.strip() for label in scenario.stresses):
        raise InputError(f"A stress needs a name, and {BASE!r} is that of the unstressed portfolio. Rename it.")
    if scenario.severity is not None and not scenario.stresses:
        raise InputError("severity is given, but there is no stress. Add a table [stresses.NAME].")
    dims: dict[str, str] = {}
    taken = {*portfolio.reserved, *(group.dim for group in portfolio.groupings)}
    for name in dict.fromkeys(name for stress in scenario.stresses.values() for name in stress.factors):
        dims[name] = dimension_name(name, "factor", {*dims.values(), *taken})
    entries = {
        label: _entry(portfolio, label, stress, dims)
        for label, stress in ({BASE: Stress.model_construct()} | scenario.stresses).items()
    }
    try:
        grid = build_grid(entries, {"scenario": {"horizon": scenario.horizon}})
    except InputError as error:
        raise InputError(str(error).replace("models.", "stresses.").replace(" model ", " stress ")) from None
    states = (
        len(portfolio.marginals.transitions.ratings) if portfolio.valuation and portfolio.marginals.transitions else 1
    )
    loans = len(portfolio.lgd)
    if len(grid.cells) > MAX_CASES or grid.index.size * loans * max(states, len(scenario.levels)) > MAX_VALUES:
        raise InputError(
            f"{grid.index.size:,} cases (stresses, severities and horizons) of {loans:,} loans are too many: the "
            f"limits are {MAX_CASES:,} cases, and {MAX_VALUES:,} for cases x loans x levels or ratings. Split the run."
        )
    return grid


def _entry(portfolio: Portfolio, label: str, stress: Stress, factor_dims: Mapping[str, str]) -> ModelEntry:
    key, holdings = f"stresses.{label}", portfolio.holdings
    numbers = {name: value for name, value in stress if value is not None and name in _NUMBERS}
    if label != BASE and "severity" not in numbers and portfolio.scenario.severity is not None:
        numbers["severity"] = portfolio.scenario.severity
    if stress.where and not numbers.keys() - {"severity", "common_scale"}:
        raise InputError(
            f"{key}.where has nothing to apply to, as factors strike every firm. Add a scale, or leave it out."
        )
    loans = holdings.selected(stress.where, f"{key}.where")
    firms = np.logical_or.reduceat(loans, holdings.first[:-1])
    _check_meaning(portfolio, key, numbers, firms)
    portfolio.inputs.notices += _idle_changes(portfolio, key, stress, firms)
    spelled = {name: portfolio.dependence.names[portfolio.factor(name, f"{key}.factors")] for name in stress.factors}
    if len(set(spelled.values())) < len(spelled):
        raise InputError(f"{key}.factors names a factor twice, in two spellings. Give each once.")
    dims = {spelled[name]: factor_dims[name] for name in stress.factors}
    swept = {factor_dims[name]: value for name, value in stress.factors.items()}
    return ModelEntry("stress", partial(_changes, key, dims, loans, firms), numbers | swept)


def _changes(key: str, dims: Mapping[str, str], loans: np.ndarray, firms: np.ndarray, /, **numbers: float) -> Changes:
    severity = numbers.pop("severity", 1.0)
    factors = {name: severity * numbers.pop(dim) for name, dim in dims.items()}
    with np.errstate(over="ignore"):
        scales = {name: min(np.power(v, severity), 1e100) for name, v in numbers.items() if name.endswith("_scale")}
    shifts = {name: min(severity * value, 1.0) for name, value in numbers.items() if name not in scales}
    return Changes(key, factors, scales | shifts, loans, firms, severity)


def _check_meaning(portfolio: Portfolio, key: str, numbers: Mapping[str, Any], firms: np.ndarray) -> None:
    """A stress that could strike nothing is a mistake, and one that misses some of its firms is worth a word."""
    if "pd_scale" in numbers and portfolio.scenario.mode == "structural":
        raise InputError(
            f"{key}.pd_scale has no meaning for asset paths. Shock asset_scale or volatility_scale instead."
        )
    if "common_scale" in numbers and portfolio.scenario.copula != "t":
        raise InputError(f'{key}.common_scale belongs to the t copula. Set copula = "t", or leave it out.')
    if "rate_shift" in numbers and portfolio.calibrated:
        portfolio.inputs.corrections.add("fitted drifts follow the rate")
    for name in (name for name in Shock._fields if name in numbers):
        if name == "rate_shift" and portfolio.scenario.curves is not None:
            continue
        reached = sum(firms[group.index].sum() for group in portfolio.marginals.firm_groups if group.takes(name))
        if not reached:
            raise InputError(
                f"{key}.{name} needs firms under a model that it applies to, and the stress has none. Use pd_scale, or "
                "give the firms asset, debt and volatility in place of a PD."
            )
        if reached < firms.sum():
            portfolio.inputs.notices.append(
                f"{key}.{name} leaves {firms.sum() - reached:,} firms alone: no model of theirs takes it."
            )


def is_given(value: Any) -> bool:
    """Of a stress's key. It may hold a DataFrame, which has no truth value."""
    return value is not None and (not isinstance(value, dict) or bool(value))


def _idle_changes(portfolio: Portfolio, key: str, stress: Stress, firms: np.ndarray) -> Iterator[str]:
    changes = (is_given(value) for name, value in stress if name not in ("severity", "where"))
    if stress.severity is not None and not any(changes):
        yield f"{key}.severity is not used, as the stress changes nothing."
    if stress.correlation_scale is not None and not portfolio.dependence.common_variance[firms].any():
        yield f"{key}.correlation_scale is not used, as its firms load on no factor. Use correlation_blend."
    held = sum(
        (firms[group.index] & ~group.drift_follows_rate).sum()
        for group in portfolio.marginals.firm_groups
        if group.takes("rate_shift") and group.takes("equity_scale") and "drift" in group.model._numbers()
    )
    if stress.rate_shift is not None and held:
        yield (
            f"{key}.rate_shift implies the assets of {held:,} firms again while their given drift stays, so a lower "
            "rate lowers their PDs. Leave the drift out for it to follow the rate."
        )
