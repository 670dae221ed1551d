"""Chiang and Tsai's tail formula and its rivals, for study. Nothing in the engine computes with them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy import ndarray
from numpy.polynomial.polynomial import polyval
from pandas import DataFrame, Index
from scipy.optimize import minimize_scalar
from scipy.special import expit, ndtr, ndtri

from mcengine.errors import InputError, suggest
from mcengine.models.base import Model
from mcengine.models.broadcasting import broadcast
from mcengine.models.domains import NOT_NEGATIVE, POSITIVE, Domain, Numbers, parameter
from mcengine.models.schedule import one_number

# Table 1: (a, b) for 50-55%, 55-60%, ..., 95-100%, and then for 99-100%.
_PUBLISHED = np.array(
    [
        (0.489107, 6.062478),
        (0.464425, 2.420855),
        (0.441023, 1.584038),
        (0.418089, 1.218315),
        (0.395398, 1.013725),
        (0.372431, 0.881580),
        (0.348449, 0.787432),
        (0.322229, 0.714738),
        (0.291310, 0.653914),
        (0.240188, 0.586986),
        (0.202436, 0.557284),
    ]
)
_RANGE_TOPS = np.array([0.45, 0.4, 0.35, 0.3, 0.25, 0.2, 0.15, 0.1, 0.05, 0.01])
_FIT_STEP = 0.001
_PD = Domain(low=0, high=0.5, open_low=True, advice="The formula covers one tail. Give a fraction, not a percentage.")
_CONFIDENCE = Domain(low=0.5, high=1, advice="Give values of the normal distribution function, such as 0.95 and 1.")
_EQUITY_RATIO = Domain(low=0, high=1, open_low=True, advice="Give (assets - default point) / assets.")
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


def _under_root(exponent: ndarray) -> ndarray:
    """(1 - √(1 - e^-exponent)) / 2, without the cancellation."""
    return np.exp(-exponent) / (2 + 2 * np.sqrt(-np.expm1(-exponent)))


def _bagby(x: ndarray) -> ndarray:
    terms = 7 * np.exp(-(x**2) / 2) + 16 * np.exp((math.sqrt(2) - 2) * x**2) + (7 + np.pi * x**2 / 4) * np.exp(-(x**2))
    return _under_root(np.maximum(-np.log(terms / 30), 0))


def _marsaglia(x: ndarray) -> ndarray:
    terms = np.cumprod(np.column_stack([x, x[:, None] ** 2 / np.arange(3, 400, 2)]), axis=1)
    return 0.5 - np.exp(-(x**2) / 2) / _ROOT_TWO_PI * terms.sum(axis=1)


_JOHNSON = (0.9999998582, 0.04987385796, 0.02109811045, 0.003372948927, -0.00005172897742, 0.0000856957942)

# The paper's appendix, as upper tails and with its misprints mended.
_RIVALS: dict[str, Callable[[ndarray], ndarray]] = {
    "norton": lambda x: np.exp(-(x**2 + 1.2 * x**0.8) / 2) / 2,
    "johnson_1": lambda x: polyval(x, _JOHNSON) ** -16 / 2,
    "johnson_2": lambda x: np.exp(-(x**2) / 2 - 0.94 / x**2) / (x * _ROOT_TWO_PI),
    "johnson_3": lambda x: expit(-1.5976 * x * (1 + 0.04417 * x**2)),
    "johnson_4": lambda x: np.exp(-((83 * x + 351) * x + 562) / (703 / x + 165)) / 2,
    "bagby": _bagby,
    "waissi_rossin": lambda x: expit(-math.sqrt(math.pi) * polyval(x, (0, 0.9, 0, 0.0418198, 0, -0.0004406))),
    "bryc": lambda x: np.exp(-(x**2) / 2) * (x + 3.333) / (_ROOT_TWO_PI * x**2 + 7.32 * x + 6.666),
    "chiani": lambda x: np.exp(-(x**2) / 2) / 12 + np.exp(-2 * x**2 / 3) / 4,
    "marsaglia": _marsaglia,
    "aludaat_alodat": lambda x: _under_root(math.sqrt(math.pi / 8) * x**2),
    "bowling": lambda x: expit(-0.07056 * x**3 - 1.5976 * x),
    "olabiyi_annamalai": lambda x: 0.24015 * np.exp(-0.5616 * x**2),
    "soranzo_epure_2012a": lambda x: _under_root(x**2 * (17 + x**2) / (26.694 + 2 * x**2)),
    "soranzo_epure_2012b": lambda x: _under_root(
        (1.2735457 * x**2 + 0.0743968 * x**4) / (2 + 0.1480931 * x**2 + 0.000258 * x**4)
    ),
    "choudhury": lambda x: np.exp(-(x**2) / 2) / (_ROOT_TWO_PI * (0.226 + 0.64 * x + 0.33 * np.sqrt(x**2 + 3))),
    "soranzo_epure_2014": lambda x: -np.expm1(-math.log(2) * 22 ** (1 - 41 ** (x / 10))),
    "winitzki": lambda x: _under_root(x**2 / 2 * (4 / np.pi + 0.147 * x**2 / 2) / (1 + 0.147 * x**2 / 2)),
    "abderrahmane_kamel_1": lambda x: 0.39894 * np.exp(-0.5078 * x**2) / (x + 0.79758 * np.exp(-0.4446 * x)),
    "abderrahmane_kamel_2": lambda x: _under_root(2 / np.pi * x**2),
    "edous_eidous": lambda x: _under_root((0.647 - 0.021 * x) * x**2),
}


@dataclass(frozen=True, kw_only=True)
class ChiangTsai(Model):
    r"""Chiang and Tsai's approximation of the normal tail, for study only.

    Chiang and Tsai (2020) approximate the PD at a distance to default :math:`x` by

    .. math::

        N(-x) \approx a \, e^{-b x^2},

    with :math:`a` and :math:`b` fitted to a range of probabilities. The formula understates small PDs badly, so
    nothing else in mcengine computes with it. Take the coefficients from `published`, `for_pd` or `fit`, or give
    your own by keyword. See `docs/tail-approximations.md`.

    Parameters
    ----------
    a : float or array
        The formula's value at a distance of 0.
    b : float or array
        Its rate of decay in the square of the distance.

    Examples
    --------
    The true PD at this distance is one in a million.

    >>> import mcengine as mc
    >>> print(f"{mc.ChiangTsai.published(11).default_probability(distance=4.753):.1e}")
    6.9e-07
    """

    _rules = _exact_rules = ()
    _arguments = Model._arguments | {"pd": _PD, "distance": NOT_NEGATIVE, "equity_ratio": _EQUITY_RATIO}

    a: Numbers = parameter(POSITIVE, "The formula's value at 0.")
    b: Numbers = parameter(POSITIVE, "Its rate of decay in x².")

    @classmethod
    def published(cls, number: int) -> Self:
        """Return the formula with the coefficients of one range in the paper's Table 1.

        Parameters
        ----------
        number : int
            The range of the normal distribution function. Ranges 1 to 10 run from 50-55% to 95-100%, and range 11
            is 99-100%.

        Returns
        -------
        ChiangTsai
            The formula for that range.

        Examples
        --------
        >>> import mcengine as mc
        >>> mc.ChiangTsai.published(11)
        ChiangTsai(a=0.202436, b=0.557284)
        """
        if not isinstance(number, int | np.integer) or not 1 <= number <= len(_PUBLISHED):
            raise InputError(f"number = {number!r} is not a published range. Give a whole number from 1 to 11.")
        return cls(a=_PUBLISHED[number - 1, 0], b=_PUBLISHED[number - 1, 1])

    @classmethod
    def for_pd(cls, pd: Numbers) -> Self:
        """Return the formula with the published coefficients of the range that holds each PD.

        Parameters
        ----------
        pd : float or array
            The PD, above 0 and at most 0.5. A PD of 1% or less gets range 11.

        Returns
        -------
        ChiangTsai
            The formula, whose `a` and `b` have the shape of `pd`.

        Examples
        --------
        >>> import mcengine as mc
        >>> mc.ChiangTsai.for_pd([0.002, 0.24]).a
        array([0.202436, 0.372431])
        """
        _PD.check("pd", pd)

        def coefficient(column: int) -> Numbers:
            return broadcast(lambda pd: _PUBLISHED[np.sum(pd[:, None] <= _RANGE_TOPS, axis=1), column], {"pd": pd})

        return cls(a=coefficient(0), b=coefficient(1))

    @classmethod
    def fit(cls, low: float, high: float, loss: str = "absolute") -> Self:
        """Fit the coefficients to a range of the normal distribution function.

        The fit uses a point at every 0.001 of the distance.

        Parameters
        ----------
        low : float
            The low end of the range, as a value of the normal distribution function, from 0.5 up.
        high : float
            The high end of the range. A `high` of 1 stops at 0.99999, as in the paper.
        loss : {"absolute", "squared"}, default "absolute"
            The errors whose sum is minimised. Absolute errors give the paper's table, although its text describes
            squared ones.

        Returns
        -------
        ChiangTsai
            The formula that fits best.

        Examples
        --------
        >>> import mcengine as mc
        >>> formula = mc.ChiangTsai.fit(0.99, 0.9999)
        >>> print(f"{formula.a:.3f} {formula.b:.3f}")
        0.202 0.557
        """
        if loss not in ("absolute", "squared"):
            raise InputError(f"loss = {loss!r} is not a loss. {suggest(loss, ['absolute', 'squared'])}")
        x = _points(low, high)
        tail = ndtr(-x)

        def best_a(shape: ndarray) -> float:
            if loss == "squared":
                return shape @ tail / (shape @ shape)
            return np.quantile(tail / shape, 0.5, weights=shape, method="inverted_cdf")

        def error(b: float) -> float:
            shape = np.exp(-b * x**2)
            return np.linalg.norm(best_a(shape) * shape - tail, 1 if loss == "absolute" else 2).item()

        chord = math.log(tail[0] / tail[-1]) / (x[-1] ** 2 - x[0] ** 2)
        b = minimize_scalar(error, bounds=(chord / 2, 2 * chord), options={"xatol": 1e-12}).x
        return cls(a=float(best_a(np.exp(-b * x**2))), b=float(b))

    def max_error(self, low: float, high: float) -> float:
        """Return the formula's largest absolute error over a range, on the points that `fit` uses.

        Parameters
        ----------
        low : float
            The low end of the range, as a value of the normal distribution function, from 0.5 up.
        high : float
            The high end of the range. A `high` of 1 stops at 0.99999, as in the paper.

        Returns
        -------
        float
            The largest gap between the formula and the normal tail, as a probability.

        Examples
        --------
        >>> import mcengine as mc
        >>> print(f"{mc.ChiangTsai.published(11).max_error(0.99, 0.9999):.1e}")
        8.1e-05
        """
        x = _points(low, high)
        return float(np.abs(self.default_probability(x) - ndtr(-x)).max())

    def default_probability(self, distance: Numbers) -> Numbers:
        """Return the approximate PD at a distance to default.

        Parameters
        ----------
        distance : float or array
            The distance to default :math:`x`, in standard deviations. It must be at least 0.

        Returns
        -------
        float or array
            The value of :math:`a e^{-b x^2}`.

        Examples
        --------
        >>> import mcengine as mc
        >>> mc.ChiangTsai.published(11).default_probability(distance=[2.5, 3]).round(5)
        array([0.00622, 0.00134])
        """
        return self._evaluate(ChiangTsai._tail, distance=distance)

    def distance_to_default(self, pd: Numbers) -> Numbers:
        r"""Return the distance to default at which the formula gives a PD.

        Parameters
        ----------
        pd : float or array
            The PD. It must be above 0, and at most `a` and 0.5.

        Returns
        -------
        float or array
            The distance :math:`\sqrt{\ln(a / \mathrm{PD}) / b}`, in standard deviations.

        Examples
        --------
        >>> import mcengine as mc
        >>> round(mc.ChiangTsai.published(11).distance_to_default(pd=0.001), 3)
        3.087
        """
        return self._evaluate(ChiangTsai._distance, pd=pd)

    def compare(self, distance: Numbers) -> DataFrame:
        """Compare the formula with the exact normal tail, and with the rivals in the paper's appendix.

        Parameters
        ----------
        distance : float or array
            The distances to default, in standard deviations. They must be at least 0.

        Returns
        -------
        pandas.DataFrame
            The tail probability at each distance. The columns are `exact`, `chiang_tsai`, and one for each rival,
            as listed in `docs/tail-approximations.md`.

        Examples
        --------
        >>> import mcengine as mc
        >>> mc.ChiangTsai.published(11).compare([2, 3])[["exact", "chiang_tsai", "bryc"]].round(5)
                    exact  chiang_tsai     bryc
        distance
        2.0       0.02275      0.02179  0.02303
        3.0       0.00135      0.00134  0.00137
        """
        x, a, b = self._columns(distance=distance)
        with np.errstate(all="ignore"):
            tails = {"exact": ndtr(-x), "chiang_tsai": self._with(a=a, b=b)._tail(x)}
            return DataFrame(tails | {name: tail(x) for name, tail in _RIVALS.items()}, Index(x, name="distance"))

    def kmv(self, pd: Numbers, equity_ratio: Numbers) -> DataFrame:
        """Return the volatility and the sensitivities that a PD implies under KMV's distance to default.

        That distance is the equity ratio over the volatility of the assets.

        Parameters
        ----------
        pd : float or array
            The PD. It must be above 0, and at most `a` and 0.5.
        equity_ratio : float or array
            The assets less the default point, as a share of the assets.

        Returns
        -------
        pandas.DataFrame
            One row for each PD. Beside each column, `NAME_exact` has its value under the true normal law.

            - `distance_to_default` and `volatility`: those that give the PD.
            - `volatility_slope`: the volatility for each unit of the equity ratio.
            - `pd_by_equity_ratio` and `pd_by_volatility`: the derivatives of the PD.

        Examples
        --------
        >>> import mcengine as mc
        >>> table = mc.ChiangTsai.published(11).kmv(pd=[0.0002, 0.002], equity_ratio=0.4)
        >>> table[["volatility", "volatility_exact"]].round(4)
                volatility  volatility_exact
        pd
        0.0002      0.1135             0.113
        0.0020      0.1390             0.139
        """
        chance, ratio, a, b = self._columns(pd=pd, equity_ratio=equity_ratio)

        def implied(distance: ndarray, slope: ndarray) -> dict[str, ndarray]:
            volatility = ratio / distance
            by = {"pd_by_equity_ratio": slope / volatility, "pd_by_volatility": -slope * distance / volatility}
            return {"volatility_slope": 1 / distance, "volatility": volatility} | by

        return self._with(a=a, b=b)._beside_exact(chance, implied)

    def merton(
        self, pd: Numbers, asset: Numbers, debt: Numbers, horizon: Numbers = 1.0, drift: Numbers = 0.0
    ) -> DataFrame:
        r"""Return the volatility and the sensitivities that a PD implies under Merton's distance to default.

        That distance is :math:`(\ln(V/D) + (\mu - \sigma^2/2) T) / (\sigma \sqrt{T})`.

        Parameters
        ----------
        pd : float or array
            The PD. It must be above 0, and at most `a` and 0.5.
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        debt : float or array
            The face value of the debt, in the same unit.
        horizon : float or array, default 1
            The time ahead, in years.
        drift : float or array, default 0
            The expected return on the assets a year. The paper's main form, in which the debt grows as the assets
            do, has a drift of 0.

        Returns
        -------
        pandas.DataFrame
            One row for each PD. Beside each column, `NAME_exact` has its value under the true normal law.

            - `distance_to_default` and `volatility`: those that give the PD.
            - `pd_by_asset`, `pd_by_debt` and `pd_by_volatility`: the derivatives of the PD.

        Examples
        --------
        >>> import mcengine as mc
        >>> table = mc.ChiangTsai.published(11).merton(pd=[0.0002, 0.002], asset=100, debt=60)
        >>> table[["volatility", "volatility_exact"]].round(4)
                volatility  volatility_exact
        pd
        0.0002      0.1421            0.1415
        0.0020      0.1723            0.1723
        """
        POSITIVE.check("debt", debt)
        chance, asset, debt, horizon, drift, a, b = self._columns(
            pd=pd, asset=asset, debt=debt, horizon=horizon, drift=drift
        )
        room = np.log(asset / debt) + drift * horizon
        POSITIVE.because("No volatility gives a PD below a half otherwise.").check("ln(asset / debt) + drift * T", room)

        def implied(distance: ndarray, slope: ndarray) -> dict[str, ndarray]:
            deviation = 2 * room / (np.sqrt(2 * room + distance**2) + distance)
            return {
                "volatility": deviation / np.sqrt(horizon),
                "pd_by_asset": slope / (asset * deviation),
                "pd_by_debt": -slope / (debt * deviation),
                "pd_by_volatility": -slope * (room / deviation**2 + 0.5) * np.sqrt(horizon),
            }

        return self._with(a=a, b=b)._beside_exact(chance, implied)

    def _tail(self, distance: ndarray) -> ndarray:
        return self.a * np.exp(-self.b * distance**2)

    def _distance(self, pd: ndarray) -> ndarray:
        for row in np.flatnonzero(pd > self.a):
            raise InputError(
                f"pd = {pd[row]:g} is out of range: the formula has no inverse above a = {self.a[row]:g}. "
                "Take the range that holds this PD, with ChiangTsai.for_pd."
            )
        return np.sqrt(np.log(self.a / pd) / self.b)

    def _columns(self, **arguments: Numbers) -> list[ndarray]:
        """The checked arguments, then a and b, as flat arrays of one length."""
        names = [*arguments, "a", "b"]

        def column(name: str) -> Numbers:
            return self._evaluate(lambda model, **given: (given | model._numbers())[name], **arguments)

        return [np.ravel(column(name)) for name in names]

    def _beside_exact(self, chance: ndarray, implied: Callable[[ndarray, ndarray], dict[str, ndarray]]) -> DataFrame:
        """``implied`` takes the distance, and the PD's derivative in it."""
        rough, exact = self._distance(chance), -ndtri(chance)
        slopes = -2 * self.b * rough * chance, -np.exp(-(exact**2) / 2) / _ROOT_TWO_PI
        with np.errstate(all="ignore"):
            both = [
                {"distance_to_default": x} | implied(x, slope) for x, slope in zip((rough, exact), slopes, strict=True)
            ]
        columns = {
            name + suffix: side[name] for name in both[0] for side, suffix in zip(both, ("", "_exact"), strict=True)
        }
        return DataFrame(columns, Index(chance, name="pd"))


def _points(low: float, high: float) -> ndarray:
    """Every 0.001 from the low end. A range that ends at 1 stops at 0.99999, as the paper's does."""
    low, high = one_number("low", low, _CONFIDENCE), one_number("high", high, _CONFIDENCE)
    start, stop = ndtri([low, high if high < 1 else 0.99999])
    if not stop - start > 3 * _FIT_STEP:
        raise InputError(f"low = {low:g} and high = {high:g} leave no range to fit. Give a high well above the low.")
    return np.arange(start, stop, _FIT_STEP)
