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
        """Tell whether `default_probability` can give the PD under a default rule.

        A rule that has a meaning for the model, but no closed form, can be simulated by a `default_probability`
        study.

        Parameters
        ----------
        default : {"maturity", "first_passage", "monitored", "native"}
            The rule. The assets are compared with the debt at the horizon only, at all times, or on a grid of
            dates. A model that has a rule of its own calls it "native".

        Returns
        -------
        bool
            True if the PD needs no simulation.

        Examples
        --------
        >>> import mcengine as mc
        >>> model = mc.GBM(drift=0.08, volatility=0.25)
        >>> model.has_closed_form("first_passage"), model.has_closed_form("monitored")
        (True, False)
        """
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
        """Return the probability that the firm defaults within the horizon.

        Under "maturity", which is Merton's (1974) rule, the firm defaults if its assets end at or below the debt.
        Under "first_passage", which is Black and Cox's (1976), it also defaults if they touch `barrier *
        exp(barrier_growth * t)` at any earlier time t.

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        debt : float or array
            The face value of the debt, in the same unit.
        horizon : float or array, default 1
            The time ahead, in years.
        default : {"maturity", "first_passage"}, default "maturity"
            The default rule. Under "maturity" the barrier plays no part. `mc.MertonJump` and `mc.Heston` have no
            formula for first passage.
        barrier : float or array, optional
            Today's level of the barrier, in money. Under first passage it is `debt` unless you give it.
        barrier_growth : float or array, default 0
            The rate a year at which the barrier grows, continuously compounded.

        Returns
        -------
        float or array
            The PD under the model's drift, as a fraction.

        Examples
        --------
        >>> import mcengine as mc
        >>> model = mc.GBM(drift=0.08, volatility=0.25)
        >>> model.default_probability(asset=100, debt=70, horizon=[1, 5]).round(4)
        array([0.0524, 0.1414])
        >>> round(model.default_probability(asset=100, debt=70, default="first_passage"), 4)
        0.1149
        """
        self._require_closed_form(default)
        firm = {"asset": asset, "debt": debt, "horizon": horizon}
        if default == "maturity":
            return self._evaluate(type(self)._maturity_pd, in_default, **firm)
        firm |= {"barrier": debt if barrier is None else barrier, "barrier_growth": barrier_growth}
        return self._evaluate(type(self)._first_passage_pd, in_default, **firm)

    def distance_to_default(self, asset: Numbers, debt: Numbers, horizon: Numbers = 1.0) -> Numbers:
        r"""Return the number of standard deviations by which log assets are expected to end above log debt.

        With assets :math:`V_T` at the horizon and debt :math:`D`, it is

        .. math::

            \frac{\mathrm{E}[\ln V_T] - \ln D}{\sqrt{\mathrm{Var}[\ln V_T]}}.

        `mc.CEV` uses the moments of GBM at today's local volatility. `mc.QGaussian`, whose variance may be
        infinite, uses Katz's generalised distance :math:`\ln(V/D) \sqrt{\beta/T}`.

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        debt : float or array
            The face value of the debt, in the same unit.
        horizon : float or array, default 1
            The time ahead, in years.

        Returns
        -------
        float or array
            The distance to default. It is negative if log assets are expected to end below log debt.

        Examples
        --------
        >>> import mcengine as mc
        >>> model = mc.GBM(drift=0.08, volatility=0.25)
        >>> round(model.distance_to_default(asset=100, debt=70), 3)
        1.622
        """
        return self._evaluate(type(self)._distance_to_default, asset=asset, debt=debt, horizon=horizon)

    def loss_given_default(self, asset: Numbers, debt: Numbers, horizon: Numbers = 1.0) -> Numbers:
        r"""Return the expected share of the debt that is lost, given default at maturity.

        The creditors take the assets :math:`V_T` in place of the debt :math:`D`, with no bankruptcy cost, so the
        share is :math:`\mathrm{E}[1 - V_T/D \mid V_T \le D]`.

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        debt : float or array
            The face value of the zero-coupon debt that is due at the horizon, in the same unit.
        horizon : float or array, default 1
            The years until the debt is due.

        Returns
        -------
        float or array
            The loss given default under the model's drift, from 0 to 1.

        Examples
        --------
        >>> import mcengine as mc
        >>> model = mc.GBM(drift=0.08, volatility=0.25)
        >>> round(model.loss_given_default(asset=100, debt=70, horizon=5), 4)
        0.2279
        """
        return self._evaluate(type(self)._loss_given_default, asset=asset, debt=debt, horizon=horizon)

    def pd_sensitivity(self, asset: Numbers, debt: Numbers, horizon: Numbers = 1.0, to: str = "asset") -> Numbers:
        """Return the derivative of the PD at maturity with respect to the assets, the debt or the volatility.

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        debt : float or array
            The face value of the zero-coupon debt that is due at the horizon, in the same unit.
        horizon : float or array, default 1
            The years until the debt is due.
        to : {"asset", "debt", "volatility", "beta"}, default "asset"
            The quantity that changes. `mc.QGaussian` has "beta" in place of "volatility".

        Returns
        -------
        float or array
            The change in the PD for each unit of that quantity.

        Examples
        --------
        One more point of volatility adds about this much to the PD:

        >>> import mcengine as mc
        >>> model = mc.GBM(drift=0.08, volatility=0.25)
        >>> round(0.01 * model.pd_sensitivity(asset=100, debt=70, to="volatility"), 4)
        0.008
        """
        model = type(self)
        formulas = {"asset": model._pd_by_asset, "debt": model._pd_by_debt, self._width: model._pd_by_width}
        if not isinstance(to, str) or to not in formulas:
            raise InputError(f"to = {to!r} is not a sensitivity of {model.__name__}. {suggest(to, formulas)}")
        return self._evaluate(formulas[to], asset=asset, debt=debt, horizon=horizon)

    def log_density(self, asset: Numbers, next_asset: Numbers, horizon: Numbers = 1.0) -> Numbers:
        """Return the logarithm of the density of the assets at the horizon.

        This is the density of the asset value, not of its logarithm. It stays finite far in the tail, where
        `density` rounds to zero, so use it to build a likelihood.

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        next_asset : float or array
            The value of the assets at the horizon, in the same unit.
        horizon : float or array, default 1
            The time ahead, in years.

        Returns
        -------
        float or array
            The natural logarithm of the density at `next_asset`.

        Examples
        --------
        >>> import mcengine as mc
        >>> model = mc.GBM(drift=0.08, volatility=0.25)
        >>> model.log_density(asset=100, next_asset=[10, 100]).round(2)
        array([-46.07,  -4.16])
        """
        return self._evaluate(type(self)._log_density, asset=asset, next_asset=next_asset, horizon=horizon)

    def density(self, asset: Numbers, next_asset: Numbers, horizon: Numbers = 1.0) -> Numbers:
        """Return the probability density of the assets at the horizon.

        Under `mc.CEV` it leaves out the probability that the assets have been absorbed at zero.

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        next_asset : float or array
            The value of the assets at the horizon, in the same unit.
        horizon : float or array, default 1
            The time ahead, in years.

        Returns
        -------
        float or array
            The density at `next_asset` under the model's drift, for each unit of money.

        Examples
        --------
        >>> import mcengine as mc
        >>> model = mc.GBM(drift=0.08, volatility=0.25)
        >>> model.density(asset=100, next_asset=[70, 100, 130]).round(4)
        array([0.0061, 0.0157, 0.0085])
        """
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
