"""What all models share: checked parameters, broadcasting, and the default rules of an asset process."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple, Self

import numpy as np
from numpy import ndarray

from mcengine.errors import InputError, suggest
from mcengine.models.broadcasting import Formula, broadcast
from mcengine.models.domains import FINITE, NOT_NEGATIVE, POSITIVE, Domain, Numbers, parameter_domains
from mcengine.numerics.small_arrays import all_of, clipped

RULES = ("maturity", "first_passage", "monitored", "native")

_ARGUMENTS = {
    "asset": POSITIVE.because("Give the market value of the firm's assets."),
    "next_asset": NOT_NEGATIVE.because("Give the value of the assets at the horizon."),
    "debt": NOT_NEGATIVE.because("Give the face value that is owed."),
    "barrier": NOT_NEGATIVE.because("Give the asset value at which the firm defaults, or leave it out."),
    "horizon": POSITIVE.because("Give the time ahead in years."),
}
_FROM_TODAY = NOT_NEGATIVE.because(_ARGUMENTS["horizon"].advice)

# Stands for the log of zero money, so that formulas give their limit and not NaN.
_LOG_ZERO = -1e5


@dataclass(frozen=True, kw_only=True)
class Model:
    """A model's fields are its scenario parameters, each declared with ``domains.parameter``."""

    _kind: ClassVar[str]
    # The default rules that have a meaning, the usual one first; and those of them with a closed form.
    _rules: ClassVar[tuple[str, ...]]
    _exact_rules: ClassVar[tuple[str, ...]]
    # The domains of the methods' arguments. Any other argument may be any finite number.
    _arguments: ClassVar[dict[str, Domain]] = _ARGUMENTS
    # The formulas that also take NumPy's scalars, on which they give the same bits several times as fast.
    _scalar_formulas: ClassVar[frozenset[Formula]] = frozenset()

    def __post_init__(self) -> None:
        for name, domain in parameter_domains(type(self)).items():
            value = getattr(self, name)
            if value is None and self.__dataclass_fields__[name].default is None:
                continue
            domain.check(name, value)
            if isinstance(value, (list, tuple)):
                object.__setattr__(self, name, np.array(value, dtype=float))
            elif isinstance(value, (int, np.number)):
                object.__setattr__(self, name, float(value))

    def has_closed_form(self, default: str) -> bool:
        """Whether ``default_probability`` can give the PD under this rule without simulation."""
        if not isinstance(default, str) or default not in RULES:
            raise InputError(f"default = {default!r} is not a default rule. {suggest(default, self._rules)}")
        return default in self._exact_rules

    def _require_closed_form(self, default: str) -> None:
        if self.has_closed_form(default):
            return
        name, choices = type(self).__name__, " or ".join(map(repr, self._exact_rules))
        if default not in self._rules:
            raise InputError(f"default = {default!r} has no meaning for {name}. Use {choices}.")
        raise InputError(
            f"default = {default!r} has no closed form under {name}. "
            f"Simulate it with a default_probability study, or use {choices}."
        )

    def _for_firm(self, asset: Numbers) -> Self:
        """The model with any parameter that defaults to the firm's assets filled in."""
        return self

    def _numbers(self) -> dict[str, Numbers]:
        """The numeric parameters that are set."""
        return {name: value for name in parameter_domains(type(self)) if (value := getattr(self, name)) is not None}

    def _with(self, **parameters: Numbers) -> Self:
        """A copy with other parameters, unchecked."""
        model = object.__new__(type(self))
        vars(model).update(vars(self), **parameters)
        return model

    def _take(self, rows: ndarray | int) -> Self:
        """Some rows of a model whose parameters are flat arrays."""
        return self._with(**{name: values[rows] for name, values in self._numbers().items()})

    def _evaluate(self, formula: Formula, today: Formula | None = None, /, **arguments: Numbers) -> Numbers:
        """Check the arguments, and call ``formula(model, **arguments)`` with them and the parameters as flat arrays.

        With ``today(**arguments)``, which gives the value there, the horizon may be 0.
        """
        if formula in self._scalar_formulas and (value := self._on_scalars(formula, arguments)) is not None:
            return value
        for name, value in arguments.items():
            domain = _FROM_TODAY if name == "horizon" and today else self._arguments.get(name, FINITE)
            domain.check(name, value)
        if today:
            formula = partial(_from_today, formula, today)
        return broadcast(partial(_call_flat, formula, self), self._numbers() | arguments)

    def _on_scalars(self, formula: Formula, arguments: dict[str, Numbers]) -> Numbers:
        """The formula's value, if each argument and parameter is one plain number strictly inside its range."""
        model, point, axes = self._with(), {}, 0
        parameters = vars(model)
        for name, value in (self._numbers() | arguments).items():
            kind = type(value)
            if kind is ndarray and value.size == 1 and value.dtype == float:
                value, axes = value.item(), max(axes, value.ndim)
            elif kind is not float and kind is not np.float64 and not (kind is int and abs(value) < 2**53):
                return None
            if name in arguments:
                domain = self._arguments.get(name, FINITE)
                if not domain.low < value < domain.high:
                    return None
                point[name] = np.float64(value)
            elif math.isnan(value):
                return None
            else:
                parameters[name] = np.float64(value)
        with np.errstate(all="ignore"):
            result = formula(model, **point)
        return np.array(result, ndmin=axes) if axes else float(result)


def _call_flat(formula: Formula, model: Model, /, **columns: ndarray) -> ndarray:
    flat = model._with(**{name: columns.pop(name) for name in model._numbers()})
    return formula(flat._for_firm(columns.get("asset")), **columns)


def _from_today(formula: Formula, today: Formula, model: Model, /, **columns: ndarray) -> ndarray:
    if all_of(columns["horizon"]):
        return formula(model, **columns)
    result, rows = today(**columns), np.flatnonzero(columns["horizon"])
    if rows.size:
        result[rows] = formula(model._take(rows), **{name: values[rows] for name, values in columns.items()})
    return result


def in_default(asset: ndarray, debt: ndarray, barrier: Numbers = 0.0, **_: ndarray) -> ndarray:
    """The PD at horizon 0."""
    return (asset <= np.maximum(debt, barrier)).astype(float)


def log_ratio(money: ndarray, asset: ndarray) -> ndarray:
    return clipped(np.log(money / asset), _LOG_ZERO, -_LOG_ZERO)


class Passage(NamedTuple):
    """A firm that starts above a barrier."""

    asset: ndarray
    horizon: ndarray
    distance: ndarray  # log of assets over the barrier, today
    growth: ndarray  # of the barrier
    gap: ndarray  # log of the debt over the barrier at the horizon, or 0 if the barrier is higher
    ends_low: ndarray  # the probability of ending below either; it sets the accuracy that the rest needs


@dataclass(frozen=True, kw_only=True)
class AssetModel(Model, ABC):
    """A law for the firm's assets, which default when they fall short of the debt or touch a barrier."""

    _rules: ClassVar[tuple[str, ...]] = ("maturity", "first_passage", "monitored")
    _exact_rules: ClassVar[tuple[str, ...]] = ("maturity", "first_passage")
    # The parameter that sets the width of the law.
    _width: ClassVar[str] = "volatility"

    def default_probability(
        self,
        asset: Numbers,
        debt: Numbers,
        horizon: Numbers = 1.0,
        default: str = "maturity",
        *,
        barrier: Numbers = None,
        barrier_growth: Numbers = 0.0,
    ) -> Numbers:
        """The probability of default within ``horizon`` years.

        Under "maturity" the firm defaults if its assets end at or below ``debt``. Under "first_passage" it also
        defaults if they touch ``barrier * exp(barrier_growth * t)`` at any time t before; the barrier is the debt
        unless given.
        """
        self._require_closed_form(default)
        firm = {"asset": asset, "debt": debt, "horizon": horizon}
        if default == "maturity":
            return self._evaluate(type(self)._maturity_pd, in_default, **firm)
        firm |= {"barrier": debt if barrier is None else barrier, "barrier_growth": barrier_growth}
        return self._evaluate(type(self)._first_passage_pd, in_default, **firm)

    def distance_to_default(self, asset: Numbers, debt: Numbers, horizon: Numbers = 1.0) -> Numbers:
        """How many standard deviations log assets at the horizon are expected to lie above log debt."""
        return self._evaluate(type(self)._distance_to_default, asset=asset, debt=debt, horizon=horizon)

    def loss_given_default(self, asset: Numbers, debt: Numbers, horizon: Numbers = 1.0) -> Numbers:
        """The expected share of the debt that is lost, given default at maturity."""
        return self._evaluate(type(self)._loss_given_default, asset=asset, debt=debt, horizon=horizon)

    def pd_sensitivity(self, asset: Numbers, debt: Numbers, horizon: Numbers = 1.0, to: str = "asset") -> Numbers:
        """The derivative of the PD at maturity in "asset", "debt" or "volatility" (for the q-Gaussian, "beta")."""
        model = type(self)
        formulas = {"asset": model._pd_by_asset, "debt": model._pd_by_debt, self._width: model._pd_by_width}
        if not isinstance(to, str) or to not in formulas:
            raise InputError(f"to = {to!r} is not a sensitivity of {model.__name__}. {suggest(to, formulas)}")
        return self._evaluate(formulas[to], asset=asset, debt=debt, horizon=horizon)

    def log_density(self, asset: Numbers, next_asset: Numbers, horizon: Numbers = 1.0) -> Numbers:
        """The log density of assets (not of their log) being ``next_asset`` after ``horizon`` years."""
        return self._evaluate(type(self)._log_density, asset=asset, next_asset=next_asset, horizon=horizon)

    def density(self, asset: Numbers, next_asset: Numbers, horizon: Numbers = 1.0) -> Numbers:
        """The density of assets being ``next_asset`` after ``horizon`` years."""
        return np.exp(self.log_density(asset, next_asset, horizon))

    def _first_passage_pd(
        self, asset: ndarray, debt: ndarray, horizon: ndarray, barrier: ndarray, barrier_growth: ndarray
    ) -> ndarray:
        """Assets end too low, or else touch the barrier and recover: two positive terms."""
        final = np.where(barrier > 0, barrier * np.exp(barrier_growth * horizon), 0)
        pd = self._maturity_pd(asset, np.maximum(debt, final), horizon)
        rows = np.flatnonzero((barrier > 0) & (barrier < asset) & (pd < 1))
        if rows.size:
            gap = np.maximum(log_ratio(debt, barrier) - barrier_growth * horizon, 0)
            passage = Passage(asset, horizon, -log_ratio(barrier, asset), barrier_growth, gap, pd)
            pd[rows] += self._take(rows)._touch_and_recover(Passage(*(column[rows] for column in passage)))
        return np.where(barrier >= asset, 1, np.minimum(pd, 1))

    def _log_density(self, asset: ndarray, next_asset: ndarray, horizon: ndarray) -> ndarray:
        per_log = self._log_return_density(asset, next_asset, horizon)
        return np.where(next_asset > 0, per_log - np.log(next_asset), -np.inf)

    def _pd_by_debt(self, asset: ndarray, debt: ndarray, horizon: ndarray) -> ndarray:
        return np.exp(self._log_return_density(asset, debt, horizon) - log_ratio(debt, asset)) / asset

    def _pd_by_asset(self, asset: ndarray, debt: ndarray, horizon: ndarray) -> ndarray:
        return -np.exp(self._log_return_density(asset, debt, horizon)) / asset

    @abstractmethod
    def _pd_by_width(self, asset: ndarray, debt: ndarray, horizon: ndarray) -> ndarray:
        """The derivative of the PD at maturity in the parameter ``_width``."""

    @abstractmethod
    def _maturity_pd(self, asset: ndarray, debt: ndarray, horizon: ndarray) -> ndarray:
        """The probability of ending at or below the debt."""

    def _touch_and_recover(self, passage: Passage) -> ndarray:
        """The probability of touching the barrier, yet ending above both it and the debt. Not every model has it."""
        raise TypeError(f"{self._kind} has no formula for first passage, so its _exact_rules must not list that rule")

    @abstractmethod
    def _log_return_density(self, asset: ndarray, next_asset: ndarray, horizon: ndarray) -> ndarray:
        """The log density of log assets."""

    @abstractmethod
    def _distance_to_default(self, asset: ndarray, debt: ndarray, horizon: ndarray) -> ndarray:
        """In standard deviations of log assets."""

    @abstractmethod
    def _loss_given_default(self, asset: ndarray, debt: ndarray, horizon: ndarray) -> ndarray:
        """For default at maturity."""
