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
from mcengine.studies.portfolio.shocks.downgrades import Ladder
from mcengine.studies.portfolio.shocks.replays import History, read_history
from mcengine.studies.portfolio.shocks.sizes import Sizes, no_change, read_sizes
from mcengine.studies.portfolio.variables import dimension_name
from mcengine.studies.shared.grid import Cell, Grid, ModelEntry, build_grid
from mcengine.tables.wording import agreeing, counted

BASE = "base"
MAX_CASES = 5000
MAX_VALUES = 50_000_000
"""Cases times loans times the levels, or the ratings."""

_NUMBERS = Stress.model_fields.keys() - {"factors", "where", "notch_size", "replay", "add", "remove"}
"""A projection's stress has further keys, which it reads itself."""


@dataclass(frozen=True)
class Changes:
    """One stress at one severity."""

    key: str
    loans: np.ndarray
    firms: np.ndarray
    """Like `loans`, whether each is struck."""
    held: np.ndarray
    """Over loans: whether the book has it."""
    numbers: Mapping[str, Any]
    """Each a number at this severity; or `Sizes` as given, which all severities share."""
    ladder: Ladder | None = None
    history: History | None = None
    factors: Mapping[str, float] = dataclasses.field(default_factory=dict)
    severity: float = 1.0

    def on_firms(self, name: str) -> np.ndarray:
        size = self.numbers.get(name, no_change(name))
        if isinstance(size, Sizes):
            return _severe(name, size.firms, self.severity)
        return np.where(self.firms, size, no_change(name))

    def on_loans(self, name: str) -> np.ndarray:
        size = self.numbers.get(name, no_change(name))
        if isinstance(size, Sizes):
            return _severe(name, size.loans, self.severity)
        return np.where(self.loans, size, no_change(name))

    def struck(self, name: str) -> np.ndarray:
        """Over firms: those that a shock is meant for."""
        return _struck(self.numbers[name], name, self.firms)

    def states(self, portfolio: Portfolio) -> np.ndarray:
        """The ratings that the firms start from."""
        return self.ladder.moved(self.on_firms("downgrade")) if self.ladder else portfolio.marginals.states

    def shocked(self, groups: list[FirmGroup]) -> list[FirmGroup]:
        """A replay comes first."""
        if self.history:
            groups = [self.history.applied(group, self.severity * self.firms) for group in groups]
        if not self.numbers.keys() & set(Shock._fields):
            return groups
        return [group.shocked(Shock(*map(self.on_firms, Shock._fields))) for group in groups]

    def lgds(self, portfolio: Portfolio) -> tuple[np.ndarray, RandomLGD | None]:
        """Those that are fixed, with 0 for the others; and the random ones. A loan that is not held loses nothing."""
        scale = self.on_loans("lgd_scale") * self.held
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
                f"{self.key}.correlation_scale is capped for {counted(capped, 'firm')}, as factors then explain all "
                f"{agreeing(capped, 'its', 'their')} variance. correlation_blend has no such cap."
            )
        return dependence.scaled(scale)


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
    if stress.where and not (numbers.keys() - {"severity", "common_scale"} or stress.replay):
        raise InputError(
            f"{key}.where has nothing to apply to, as factors strike every firm, and add and remove name their own "
            "loans. Add a scale, or leave it out."
        )
    loans = holdings.selected(stress.where, f"{key}.where")
    held = _held(portfolio, label, stress)
    if (families := portfolio.families(held)) is not None:
        loans &= ~np.repeat(families.absent, np.diff(holdings.first))
    if not loans.any():
        raise InputError(f"{key}.where selects only firms that this stress does not hold. Choose others.")
    firms = np.logical_or.reduceat(loans, holdings.first[:-1])
    varying = [name for name, value in numbers.items() if isinstance(value, str | Mapping)]
    sizes = {name: read_sizes(portfolio, key, name, numbers.pop(name), loans) for name in varying}
    struck = {name: _struck(size, name, firms) for name, size in (numbers | sizes).items()}
    _check_meaning(portfolio, key, struck)
    ladder = Ladder(portfolio, key, stress.notch_size, struck["downgrade"]) if "downgrade" in struck else None
    history = read_history(portfolio, key, stress.replay, firms) if stress.replay else None
    changes = Changes(key, loans, firms, held, sizes, ladder, history)
    portfolio.inputs.notices += _idle_changes(portfolio, key, stress, firms)
    spelled = {name: portfolio.dependence.names[portfolio.factor(name, f"{key}.factors")] for name in stress.factors}
    if len(set(spelled.values())) < len(spelled):
        raise InputError(f"{key}.factors names a factor twice, in two spellings. Give each once.")
    dims = {spelled[name]: factor_dims[name] for name in stress.factors}
    swept = {factor_dims[name]: value for name, value in stress.factors.items()}
    return ModelEntry("stress", partial(_at_severity, changes, dims), numbers | swept)


def _struck(size: Any, name: str, firms: np.ndarray) -> np.ndarray:
    changed = size.firms != no_change(name) if isinstance(size, Sizes) else firms
    return changed if changed.any() else firms


def _held(portfolio: Portfolio, label: str, stress: Stress) -> np.ndarray:
    held = portfolio.held if stress.add is None else portfolio.added.held(label)[portfolio.holdings.order]
    if stress.remove is None:
        return held
    key, firms = f"stresses.{label}.remove", portfolio.holdings.firm_header or "firm"
    where = {firms if name == "firm" else name: values for name, values in stress.remove.items()}
    # The loans that the stress adds stay, so that they can replace a firm's others.
    removed = portfolio.holdings.selected(where, key) & portfolio.held
    if not removed.any() or not (held & ~removed).any():
        raise InputError(f"{key} takes {'every' if removed.any() else 'no'} loan of the holdings. Name some of them.")
    return held & ~removed


def _at_severity(changes: Changes, dims: Mapping[str, str], /, **numbers: float) -> Changes:
    severity = numbers.pop("severity", 1.0)
    factors = {name: severity * numbers.pop(dim) for name, dim in dims.items()}
    sized = {name: _severe(name, value, severity) for name, value in numbers.items()}
    return dataclasses.replace(changes, numbers={**changes.numbers, **sized}, factors=factors, severity=severity)


def _severe(name: str, size: Any, severity: float) -> Any:
    if name.endswith("_scale"):
        with np.errstate(over="ignore"):
            return np.minimum(np.power(size, severity), 1e100)
    return severity * size if name == "downgrade" else np.minimum(severity * size, 1.0)


def _check_meaning(portfolio: Portfolio, key: str, struck: Mapping[str, np.ndarray]) -> None:
    """A stress that could strike nothing is a mistake, and one that misses some of its firms is worth a word."""
    if "pd_scale" in struck and portfolio.scenario.mode == "structural":
        raise InputError(
            f"{key}.pd_scale has no meaning for asset paths. Shock asset_scale or volatility_scale instead."
        )
    if "common_scale" in struck and portfolio.scenario.copula != "t":
        raise InputError(f'{key}.common_scale belongs to the t copula. Set copula = "t", or leave it out.')
    if "rate_shift" in struck and portfolio.calibrated:
        portfolio.inputs.corrections.add("fitted drifts follow the rate")
    for name, firms in ((name, struck[name]) for name in Shock._fields if name in struck):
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
                f"{key}.{name} leaves {counted(firms.sum() - reached, 'firm')} alone: no model of theirs takes it."
            )


def case_label(cell: Cell) -> str:
    return ", ".join([cell.label, *(f"{name} {number:.10g}" for name, number in cell.swept.items())])


def is_given(value: Any) -> bool:
    """Of a stress's key. It may hold a DataFrame, which has no truth value."""
    return value is not None and (not isinstance(value, dict) or bool(value))


def _idle_changes(portfolio: Portfolio, key: str, stress: Stress, firms: np.ndarray) -> Iterator[str]:
    changes = (
        is_given(value) for name, value in stress if name not in ("severity", "where", "add", "remove", "notch_size")
    )
    if stress.severity is not None and not any(changes):
        yield f"{key}.severity is not used, as the stress has no shock."
    if stress.notch_size is not None and stress.downgrade is None:
        yield f"{key}.notch_size is not used, as the stress has no downgrade."
    if stress.correlation_scale is not None and not portfolio.dependence.common_variance[firms].any():
        yield f"{key}.correlation_scale is not used, as its firms load on no factor. Use correlation_blend."
    held = sum(
        (firms[group.index] & ~group.drift_follows_rate).sum()
        for group in portfolio.marginals.firm_groups
        if group.takes("rate_shift") and group.takes("equity_scale") and "drift" in group.model._numbers()
    )
    if stress.rate_shift is not None and held:
        their = agreeing(held, "its", "their")
        yield (
            f"{key}.rate_shift implies the assets of {counted(held, 'firm')} again while {their} given drift stays, "
            f"so a lower rate lowers {their} PDs. Leave the drift out for it to follow the rate."
        )
