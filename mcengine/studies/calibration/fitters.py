"""Each estimator of a calibration, with the study's settings and its own."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pydantic import Field

from mcengine.errors import InputError, suggest
from mcengine.estimators.base import Estimator, Options
from mcengine.estimators.sample import BALANCE_SHEET
from mcengine.studies.calibration.inputs.banks import BANK_DEBT
from mcengine.studies.calibration.inputs.by_firm import ByFirm
from mcengine.studies.calibration.inputs.sources import Sources, number_given
from mcengine.studies.calibration.scenario import Scenario
from mcengine.studies.calibration.windows import least_returns
from mcengine.studies.shared.estimator_choices import EstimatorChoice, EstimatorTable

Inputs = dict[str, np.ndarray]
"""Values on the market's rows. An estimator's own also hold POOL, STREAM, and FIXED + NAME for values by firm."""
POOL, STREAM, FIXED = "pool", "stream", "fixed."


class FirmEstimatorTable(EstimatorTable):
    fixed: dict[str, Any] = Field({}, description="Parameters to hold: at a value, or by firm as a table or a mapping.")
    pool: Any = Field(None, description="Firms that share a parameter: true, a column's name, a table or a mapping.")


@dataclass(frozen=True)
class Fitter:
    """What workers get. It holds no value by firm."""

    choice: EstimatorChoice
    horizon: float
    default: str
    drift: float | str | None
    least_returns: int = 0
    seed: int = 0

    def estimator(self, on_error: Callable[[str], None] = lambda _: None) -> Estimator:
        """The windows are planned on the inputs that all share. Days that lack its own must not leave one short."""
        estimator = self.choice.estimator(on_error)
        least = max(estimator.min_returns, self.least_returns)
        return replace(estimator, min_returns=least) if estimator.needs else estimator

    @property
    def takes_financing(self) -> bool:
        return self.choice.estimator().takes_financing(self.choice.debt_changes)

    def options(self, inputs: Inputs, last: np.ndarray) -> Options:
        """For the windows that end on these rows."""
        drift = inputs["drift"][last] if "drift" in inputs else self.drift
        options = self.choice.options(horizon=self.horizon, default=self.default, drift=drift)
        by_firm = {name.removeprefix(FIXED): inputs[name][last] for name in inputs if name.startswith(FIXED)}
        streams = inputs[STREAM][last] if STREAM in inputs else None
        return replace(options, fixed={**options.fixed, **by_firm}, seed=self.seed, streams=streams)


def inputs_for(estimator: Estimator, debt_changes: str | None, inputs: Inputs) -> Inputs:
    """Those of a market's inputs that this estimator reads."""
    unused = {BANK_DEBT, *BALANCE_SHEET} - set(estimator.needs)
    unused |= set() if estimator.takes_financing(debt_changes) else {"shares"}
    kept = {name: values for name, values in inputs.items() if name not in unused}
    return kept | {"debt": inputs[BANK_DEBT]} if estimator.needs else kept


class Fitters:
    """The study's `debt_changes`, `fixed` and `pool` serve each estimator that takes them and has none of its own."""

    def __init__(self, choices: list[EstimatorChoice], scenario: Scenario, sources: Sources) -> None:
        self._choices, self._scenario, self._sources = choices, scenario, sources
        self._by_firm: list[dict[str, tuple[str, Any]]] = []
        """For each estimator and each of its inputs by firm: the scenario's key, and what it holds."""
        self._taken: set[str] = set()
        self._read: dict[str, np.ndarray] = {}
        self.fitters = [self._fitter(choice) for choice in choices]
        self.warnings = self._unused()

    def _fitter(self, choice: EstimatorChoice) -> Fitter:
        scenario, estimator, own = self._scenario, choice.estimator(), f"estimators.{choice.label}."
        fixed, by_firm = {}, {}
        given = {name: (f"{own}fixed.{name}", value) for name, value in choice.fixed.items()}
        if _is_on(choice.pool):
            by_firm[POOL] = f"{own}pool", choice.pool
        elif choice.pool is None and _is_on(scenario.pool) and estimator.pooled and estimator.pooled not in given:
            by_firm[POOL] = "pool", scenario.pool
        settled = {*given, *choice.bounds, estimator.pooled if _is_on(choice.pool) else None}
        for name, value in (scenario.fixed or {}).items():
            if name in estimator.fixable and name not in settled:
                given[name] = f"fixed.{name}", value
        for name, (key, value) in given.items():
            if (plain := self._plain(key, value)) is None:
                by_firm[FIXED + name] = key, value
            else:
                fixed[name] = plain
        self._taken |= {key for key, _ in (*given.values(), *by_firm.values())}
        if choice.debt_changes is None and scenario.debt_changes in estimator.debt_changes:
            choice = replace(choice, debt_changes=scenario.debt_changes)
        unread = np.zeros(0)
        replace(choice, fixed=dict.fromkeys(given, unread) | fixed).check(
            BALANCE_SHEET,
            horizon=scenario.horizon,
            default=scenario.default,
            groups=unread if POOL in by_firm else None,
        )
        self._by_firm.append(by_firm)
        choice = replace(choice, fixed=fixed, pool=None)
        return Fitter(
            choice, scenario.horizon, scenario.default, scenario.drift, least_returns(scenario), scenario.seed
        )

    def _plain(self, key: str, value: Any) -> float | str | None:
        """A number, or text such as "rate"; None for values by firm."""
        return value if isinstance(value, str) and not self._sources.is_file(value) else number_given(value, key)

    def _unused(self) -> list[str]:
        scenario, estimators = self._scenario, [choice.estimator() for choice in self._choices]
        fixable = list(dict.fromkeys(name for one in estimators for name in one.fixable))
        for name in scenario.fixed or ():
            if name not in fixable:
                fix = suggest(name, fixable) if fixable else "Leave it out."
                raise InputError(f"fixed.{name} does not apply to any of the estimators. {fix}")
        if _is_on(scenario.pool) and not any(one.pooled for one in estimators):
            raise InputError("pool does not apply to any of the estimators. Leave it out, or use mle_duan_wang.")
        keys = [f"fixed.{name}" for name in scenario.fixed or ()] + ["pool"] * _is_on(scenario.pool)
        said = [
            f"{key} is not used, as the estimators' own tables settle it." for key in keys if key not in self._taken
        ]
        way = scenario.debt_changes
        if way and (others := [one.choice.label for one in self.fitters if one.choice.debt_changes != way]):
            said.append(f'debt_changes = "{way}" is not used by {", ".join(others)}, whose own way is the other.')
        return said + [text for choice in self._choices for text in choice.unused()]

    def read_inputs(self, market: Inputs, reader: ByFirm) -> list[Inputs]:
        """Each estimator's. A table that several share is read once."""
        inputs = []
        for fitter, by_firm in zip(self.fitters, self._by_firm, strict=True):
            for name, (key, value) in by_firm.items():
                if key not in self._read:
                    is_pool, parameter = name == POOL, name.removeprefix(FIXED)
                    self._read[key] = reader.groups(key, value) if is_pool else reader.numbers(key, parameter, value)
            own = {name: self._read[key] for name, (key, _) in by_firm.items()}
            inputs.append(inputs_for(fitter.choice.estimator(), fitter.choice.debt_changes, market) | own)
        return inputs

    def resolved(self) -> dict[str, Any]:
        """The scenario's `estimators`, `fixed` and `pool` as JSON values, once their tables are read."""

        def value_of(key: str, value: Any) -> Any:
            if key in self._sources.tables:
                return self._sources.tables[key].resolved
            return value if isinstance(value, bool | str) else number_given(value, key)

        def settings(prefix: str, fixed: Mapping[str, Any], pool: Any) -> dict[str, Any]:
            held = {name: value_of(f"{prefix}fixed.{name}", value) for name, value in fixed.items()}
            return {"fixed": held, "pool": value_of(f"{prefix}pool", pool)}

        study = settings("", self._scenario.fixed or {}, self._scenario.pool)
        listed = [replace(one, **settings(f"estimators.{one.label}.", one.fixed, one.pool)) for one in self._choices]
        return {"estimators": [one.resolved() for one in listed]} | {key: one or None for key, one in study.items()}


def _is_on(pool: Any) -> bool:
    return pool is not None and pool is not False
