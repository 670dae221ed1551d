"""An intensity that is constant between dates, and the ways to bootstrap one."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy import ndarray

from mcengine.errors import InputError
from mcengine.models.domains import FINITE, POSITIVE, Domain, Numbers
from mcengine.models.intensity.base import INTENSITY, IntensityModel, check_recovery_of, paid_at_steady_default
from mcengine.models.intensity.piecewise.cds import MATURITY, Steps, Terms
from mcengine.models.recovery import spread_after_losses
from mcengine.models.schedule import Schedule, one_number

_PD = Domain(low=0, high=1, open_high=True, advice="A certain default has no finite intensity.")
_SOME_LOSS = Domain(low=0, high=1, open_high=True, advice="Give a fraction that leaves some loss: 0.4 for 40%.")
# A fall of this relative size in a cumulative hazard is rounding, not a negative hazard.
_ROUNDING = 1e-12


@dataclass(frozen=True, kw_only=True)
class PiecewiseIntensity(IntensityModel):
    r"""A firm that defaults by surprise, at a rate that is constant between dates.

    This is the usual hazard curve. Give its rates yourself, or bootstrap them with `from_cds_spreads`,
    `from_spreads`, `from_default_probabilities` or `from_model`. The firm survives :math:`T` years with probability
    :math:`\exp(-\int_0^T \lambda_t \, dt)`. Parameters are given by keyword. See `docs/default-models.md`.

    Parameters
    ----------
    recovery : float or array, default 0
        The share of the claim that is recovered on default, from 0 to 1.
    recovery_of : {"treasury", "market", "face"}, default "treasury"
        What the claim is: a riskless bond, the bond's own value just before default, or its face value.
    intensity : dict, Series or DataFrame
        The rate of default a year in each period, by the time in years at which the period ends. The last rate goes
        on for ever. A DataFrame has a column `time` and one other.

    Examples
    --------
    The intensity is 1% in the first year, and 2% from then on.

    >>> import mcengine as mc
    >>> curve = mc.PiecewiseIntensity(intensity={1: 0.01, 3: 0.02})
    >>> curve.default_probability(horizon=[1, 3, 5]).round(4)
    array([0.01  , 0.0488, 0.0861])
    """

    _kind = "piecewise_intensity"

    intensity: Any = field(metadata={"description": "A table from the end of each period to its rate of default."})

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "intensity", Schedule("intensity", self.intensity, INTENSITY))

    @classmethod
    def from_default_probabilities(cls, pd: Any, recovery: Numbers = 0.0, recovery_of: str = "treasury") -> Self:
        """Build the hazard curve that has the given cumulative PDs.

        Parameters
        ----------
        pd : dict, Series or DataFrame
            The cumulative PD by horizon in years. The PDs must be below 1, and must not fall as the horizon grows.
        recovery : float or array, default 0
            The share of the claim that is recovered on default, from 0 to 1.
        recovery_of : {"treasury", "market", "face"}, default "treasury"
            What the claim is: a riskless bond, the bond's own value just before default, or its face value.

        Returns
        -------
        PiecewiseIntensity
            A curve with one period for each horizon.

        Examples
        --------
        >>> import mcengine as mc
        >>> curve = mc.PiecewiseIntensity.from_default_probabilities({1: 0.002, 5: 0.02})
        >>> curve.default_probability(horizon=[1, 3, 5]).round(4)
        array([0.002, 0.011, 0.02 ])
        """
        table = Schedule("pd", pd, _PD)
        fix = 'Give cumulative PDs, which never fall; of an asset model, those under default="first_passage".'
        intensity = _intensities("pd", table, -np.log1p(-table.amounts), fix)
        return cls(intensity=intensity, recovery=recovery, recovery_of=recovery_of)

    @classmethod
    def from_model(
        cls, model: Any, horizon: Numbers, *, recovery: Numbers = 0.0, recovery_of: str = "treasury", **firm: Any
    ) -> Self:
        """Build the hazard curve that has another model's PDs at the given horizons.

        The PDs must not fall as the horizon grows. Those at maturity can, so ask an asset model for
        `default="first_passage"`.

        Parameters
        ----------
        model : model
            Any model whose `default_probability` takes a `horizon`, such as `mc.GBM`.
        horizon : float or array
            The horizons in years at which the PDs are to agree.
        recovery : float or array, default 0
            The share of the claim that is recovered on default, from 0 to 1.
        recovery_of : {"treasury", "market", "face"}, default "treasury"
            What the claim is: a riskless bond, the bond's own value just before default, or its face value.
        **firm : float or str
            The other arguments of the model's `default_probability`, for one firm.

        Returns
        -------
        PiecewiseIntensity
            A curve with one period for each horizon.

        Examples
        --------
        >>> import mcengine as mc
        >>> model = mc.GBM(drift=0.08, volatility=0.25)
        >>> curve = mc.PiecewiseIntensity.from_model(model, [1, 2, 5], asset=100, debt=70, default="first_passage")
        >>> curve.hazard_rate(horizon=[1, 2, 5]).round(4)
        array([0.1221, 0.1423, 0.0724])
        """
        if not hasattr(model, "default_probability") or isinstance(model, type):
            raise InputError(f"model = {model!r} is not a model. Pass one such as mc.GBM(drift=0.08, volatility=0.25).")
        POSITIVE.check("horizon", horizon)
        times = np.ravel(horizon)
        pd = np.asarray(model.default_probability(horizon=times, **firm))
        if pd.shape != times.shape:
            raise InputError(f"The model gives PDs of shape {pd.shape} for {len(times)} horizons. Give one firm.")
        return cls.from_default_probabilities({"time": times, "pd": pd}, recovery, recovery_of)

    @classmethod
    def from_spreads(
        cls, spread: Any, rate: float | None = None, recovery: float = 0.0, recovery_of: str = "treasury"
    ) -> Self:
        """Build the hazard curve that prices zero-coupon bonds at the given spreads.

        A quote that would need a negative hazard, or that no hazard can reach, raises `mc.InputError`.

        Parameters
        ----------
        spread : dict, Series or DataFrame
            The continuously compounded spread by maturity in years: 0.01 is 100 basis points.
        rate : float, optional
            The riskless rate a year, continuously compounded. Only the recovery of face value needs it.
        recovery : float, default 0
            The share of the claim that is recovered on default, at least 0 and below 1.
        recovery_of : {"treasury", "market", "face"}, default "treasury"
            What the claim is: a riskless bond, the bond's own value just before default, or its face value.

        Returns
        -------
        PiecewiseIntensity
            A risk-neutral curve with one period for each quote.

        Examples
        --------
        >>> import mcengine as mc
        >>> curve = mc.PiecewiseIntensity.from_spreads({1: 0.01, 3: 0.015, 5: 0.018}, recovery=0.4)
        >>> curve.hazard_rate(horizon=[1, 3, 5]).round(4)
        array([0.0167, 0.0297, 0.0393])
        """
        table = Schedule("spread", spread, FINITE)
        check_recovery_of(recovery_of)
        recovery = one_number("recovery", recovery, _SOME_LOSS)
        if recovery_of == "face" and recovery:
            if rate is None:
                raise InputError('rate is missing: recovery_of = "face" needs it. Give the riskless rate.')
            hazard = _hazards_under_face(table, one_number("rate", rate, FINITE), recovery)
        elif recovery_of == "market" or not recovery:
            hazard = table.amounts * table.times / (1 - recovery)
        else:
            hazard = _hazards_under_treasury(table, recovery)
        fix = "Spread times maturity must not fall, nor start below 0. Check the quote, or drop it."
        return cls(intensity=_intensities("spread", table, hazard, fix), recovery=recovery, recovery_of=recovery_of)

    @classmethod
    def from_cds_spreads(cls, spread: Any, rate: Any, recovery: float = 0.4, payments_per_year: int = 4) -> Self:
        """Build the hazard curve under which credit default swaps have the given par spreads.

        On default, the loss and the premium that has accrued are paid at once. There is no calendar, so multiply
        Actual/360 quotes by 365 / 360 first. A quote that would need a negative hazard, or that no hazard can
        reach, raises `mc.InputError`.

        Parameters
        ----------
        spread : dict, Series or DataFrame
            The par spread by maturity: 0.012 is 120 basis points. A maturity is in years, or is a tenor such as
            "6M" or "5Y".
        rate : float or table
            The riskless rate a year, or a table of zero rates by maturity in years. Both are continuously
            compounded.
        recovery : float, default 0.4
            The share of the face value that is recovered on default, at least 0 and below 1.
        payments_per_year : int, default 4
            How many times a year the premium is paid. The dates are counted back from maturity.

        Returns
        -------
        PiecewiseIntensity
            A risk-neutral curve with one period for each quote, and with `recovery_of="face"`.

        Examples
        --------
        >>> import mcengine as mc
        >>> curve = mc.PiecewiseIntensity.from_cds_spreads({"1Y": 0.006, "3Y": 0.009, "5Y": 0.012}, rate=0.03)
        >>> curve.default_probability(horizon=[1, 3, 5]).round(4)
        array([0.0099, 0.0442, 0.097 ])
        """
        from mcengine.models.intensity.piecewise.cds_quotes import QUOTE, bootstrap

        quotes, recovery = Schedule("spread", spread, QUOTE, tenors=True), one_number("recovery", recovery, _SOME_LOSS)
        intensity = bootstrap(quotes, Terms.of(rate, payments_per_year), recovery)
        return cls(intensity=intensity, recovery=recovery, recovery_of="face")

    def cds_spread(self, horizon: Numbers, rate: Any, payments_per_year: int = 4) -> Numbers:
        """Return the par spread of a credit default swap.

        At this spread the premiums are worth as much as the protection, which pays `1 - recovery` at default. The
        premium that has accrued by then is paid too.

        Parameters
        ----------
        horizon : float or array
            The years until the swap ends.
        rate : float or table
            The riskless rate a year, or a table of zero rates by maturity in years. Both are continuously
            compounded.
        payments_per_year : int, default 4
            How many times a year the premium is paid. The dates are counted back from maturity.

        Returns
        -------
        float or array
            The par spread a year: 0.012 is 120 basis points.

        Examples
        --------
        >>> import mcengine as mc
        >>> curve = mc.PiecewiseIntensity.from_cds_spreads({1: 0.006, 3: 0.009, 5: 0.012}, rate=0.03)
        >>> curve.cds_spread([3, 4, 5], rate=0.03).round(5)
        array([0.009  , 0.01088, 0.012  ])
        """
        terms, hazard = Terms.of(rate, payments_per_year), Steps(self.intensity.times, self.intensity.amounts)
        MATURITY.check("horizon", horizon)

        def formula(model: Self, horizon: ndarray) -> ndarray:
            return (1 - model.recovery) * np.array([terms.spread_per_loss(hazard, end) for end in horizon.tolist()])

        return self._evaluate(formula, horizon=horizon)

    def _period(self, horizon: ndarray) -> ndarray:
        return np.searchsorted(self.intensity.times[:-1], horizon)

    def _starts(self) -> tuple[ndarray, ndarray]:
        """When each period starts, and the cumulative hazard by then."""
        starts = np.append(0.0, self.intensity.times[:-1])
        return starts, np.append(0.0, np.cumsum(self.intensity.amounts[:-1] * np.diff(starts)))

    def _cumulative_hazard(self, horizon: ndarray, share: ndarray | float = 1.0) -> ndarray:
        period, (starts, before) = self._period(horizon), self._starts()
        return share * (before[period] + self._hazard(horizon) * (horizon - starts[period]))

    def _hazard(self, horizon: ndarray) -> ndarray:
        return self.intensity.amounts[self._period(horizon)]

    def _paid_at_default(self, horizon: ndarray, rate: ndarray) -> ndarray:
        starts, before = self._starts()
        value = np.zeros_like(horizon)
        for start, stop, hazard, level in zip(
            starts, [*starts[1:], np.inf], before, self.intensity.amounts, strict=True
        ):
            span = np.clip(horizon, start, stop) - start
            value += np.exp(-hazard - rate * start) * paid_at_steady_default(level, span, rate)
        return value


def _intensities(name: str, table: Schedule, cumulative: ndarray, fix: str) -> dict[float, float]:
    gains = np.diff(cumulative, prepend=0.0)
    intensity = gains / np.diff(table.times, prepend=0.0)
    for row in np.flatnonzero(gains < -_ROUNDING * np.abs(cumulative)).tolist():
        raise _negative_hazard(name, table, row, f", {intensity[row]:.3g},", fix)
    return dict(zip(table.times, np.maximum(intensity, 0), strict=True))


def _negative_hazard(name: str, table: Schedule, row: int, size: str, fix: str) -> InputError:
    start, stop = np.append(0.0, table.times)[row : row + 2]
    return InputError(
        f"{name}[{stop:g}] = {table.amounts[row]:.15g} implies a negative hazard{size} from year {start:g} to "
        f"{stop:g}: a hazard must be at least 0. {fix}"
    )


def _too_wide(table: Schedule, row: int, recovery: float) -> InputError:
    return InputError(
        f"spread[{table.times[row]:g}] = {table.amounts[row]:.15g} prices the bond below what any hazard would, at "
        f"recovery = {recovery:g}. Lower the recovery, and give spreads as fractions, not percent or basis points."
    )


def _hazards_under_treasury(table: Schedule, recovery: float) -> ndarray:
    with np.errstate(over="ignore"):
        pd = -np.expm1(-table.amounts * table.times) / (1 - recovery)
    for row in np.flatnonzero(pd >= 1).tolist():
        raise _too_wide(table, row, recovery)
    return -np.log1p(-pd)


@dataclass(frozen=True)
class _NextBond:
    """The bond due at ``stop`` under recovery of face value, as a function of the hazard gained since ``start``."""

    start: float
    stop: float
    quote: float
    rate: float
    recovery: float
    hazard_before: float
    paid_before: float

    def paid_at_default(self, gain: Numbers) -> Numbers:
        span, reach = self.stop - self.start, np.exp(-self.hazard_before - self.rate * self.start)
        return self.paid_before + reach * paid_at_steady_default(gain / span, span, self.rate)

    def excess_spread(self, gain: Numbers) -> Numbers:
        total = self.hazard_before + gain
        with np.errstate(all="ignore"):
            recovered = self.recovery * self.paid_at_default(gain) * np.exp(self.rate * self.stop)
            return spread_after_losses(-np.expm1(-total), recovered, np.asarray(self.stop), -total) - self.quote


def _hazards_under_face(table: Schedule, rate: float, recovery: float) -> ndarray:
    """Period by period. A long bond can gain from an early recovery, so of two hazards that fit, the lower counts."""
    hazards, paid, start = [0.0], 0.0, 0.0
    for row, (stop, quote) in enumerate(table.items()):
        bond = _NextBond(start, stop, quote, rate, recovery, hazards[-1], paid)
        least = bond.excess_spread(0.0)
        gain = 0.0 if abs(least) <= _ROUNDING * abs(quote) else _lowest_root(bond.excess_spread)
        if gain is None:
            fix = f"With no default in that period the spread is {least + quote:.6g}. Check the quote, or drop it."
            raise _negative_hazard("spread", table, row, "", fix) if least > 0 else _too_wide(table, row, recovery)
        hazards.append(hazards[-1] + gain)
        paid, start = bond.paid_at_default(gain), stop
    return np.array(hazards[1:])


def _lowest_root(function: Callable[[Any], Any]) -> float | None:
    from scipy.optimize import brentq

    points = np.concatenate([[0.0], np.geomspace(1e-300, 1e-4, 100), np.geomspace(1e-4, 1e4, 2000)])
    signs = np.sign(function(points))
    for index in np.flatnonzero(signs != signs[0]):
        return brentq(function, points[index - 1], points[index], xtol=1e-310, maxiter=500)
    return None
