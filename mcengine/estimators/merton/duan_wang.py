"""Duan and Wang's method for financial firms, whose other liabilities are too large to leave out.

The default point is the debt plus a share of the other liabilities, and the assets over their book value follow the
Brownian motion. At a given share that is Duan's likelihood for equity and default point over the total assets.
"""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np
from numpy import ndarray

from mcengine.estimators.base import SHARE, Estimates, Estimator, Options, Pooling
from mcengine.estimators.merton.series import fit_likelihood, maximise_likelihood, merton_assets
from mcengine.estimators.sample import BALANCE_SHEET, Sample
from mcengine.estimators.status import Status, failed
from mcengine.numerics.confidence import Z_95

# Over the range of the share. The points beside the ends tell whether the peak is on one.
_GRID = np.array([0, 1e-4, *np.linspace(0, 1, 9)[1:-1], 1 - 1e-4, 1])
_NUDGE = 1e-3
_RIVAL = Z_95**2 / 2
_MONEY = ("asset", "asset_low", "asset_high", "asset_gradient")
_DAYS_A_BATCH = 2**16


class _Profile:
    """The likelihood of packed windows as a function of their shares, with the other parameters at their best."""

    def __init__(self, sample: Sample, options: Options) -> None:
        self.options, self.sample = options, sample.packed()
        # With financing both ends of a step have the same book value, which then drops out.
        book = 1.0 if sample.financing else self.sample.inputs["total_assets"]
        self.unit = 1.0 if sample.financing else sample.last("total_assets")
        self._debt, self._other = self.sample.debt / book, self.sample.inputs["other_liabilities"] / book
        self._scaled = self.sample.replace(equity=self.sample.equity / book)

    def _at(self, share: ndarray) -> Sample:
        return self._scaled.replace(debt=self._debt + np.repeat(share, self.sample.observations) * self._other)

    def heights(self, shares: ndarray) -> ndarray:
        """Both over (trial, window). A share of NaN asks for none."""
        heights = np.full(shares.shape, -np.inf)
        for share, row in zip(shares, heights, strict=True):
            if (which := np.flatnonzero(~np.isnan(share))).size:
                solved = maximise_likelihood(self._at(share).take(which), self.options.take(which))
                row[which] = np.where(failed(solved["status"]), -np.inf, solved["height"])
        return heights

    def fits(self, share: ndarray) -> Estimates:
        found = fit_likelihood(self._at(share), self.options)
        return found | {name: (found[name].T * self.unit).T for name in _MONEY}


def _heights(sample: Sample, options: Options, shares: ndarray) -> ndarray:
    return _Profile(sample, options).heights(shares)


def _best_shares(heights_at: Callable[[ndarray], ndarray], options: Options, groups: ndarray) -> Estimates:
    """For each window, the share at which its group's likelihood peaks, with its status and its error."""
    from scipy.optimize.elementwise import find_minimum

    low, high = options.bounds.get(SHARE, (0.0, 1.0))
    grid = low + (high - low) * _GRID
    heights = heights_at(np.broadcast_to(grid[:, None], (len(grid), len(groups))))
    # A firm that cannot be fitted at every share is left to itself, so that it spoils no other.
    groups = np.unique(
        np.where(np.isfinite(heights).all(axis=0), groups, -1 - np.arange(len(groups))), return_inverse=True
    )[1]
    everyone = np.arange(groups.max() + 1)

    def depths(shares: ndarray, chosen: ndarray = everyone) -> ndarray:
        """Over (trial, chosen group), or for one trial."""
        trials = np.atleast_2d(shares)
        of_group = np.full((len(trials), len(everyone)), np.nan)
        of_group[:, chosen] = trials
        sums = [np.bincount(groups, row)[chosen] for row in heights_at(of_group[:, groups])]
        return -np.reshape(sums, shares.shape)

    totals = np.array([np.bincount(groups, row) for row in heights])
    best = totals.argmax(axis=0)
    share, top, inner = grid[best], totals.max(axis=0), np.flatnonzero((best > 0) & (best < len(grid) - 1))
    if inner.size:
        bracket = tuple(grid[best[inner] + side] for side in (-1, 0, 1))
        peak = find_minimum(depths, bracket, args=(inner,), tolerances={"xatol": 1e-6, "xrtol": 0.0})
        share[inner], top[inner] = np.where(peak.success, [peak.x, -peak.f_x], [share[inner], top[inner]])
    # How far the likelihood takes to fall to a rival's height: by the parabola at the peak, which may lean on a bound.
    nudge = _NUDGE * (high - low)
    centre = np.clip(share, low + nudge, high - nudge)
    below, middle, above = depths(np.array([centre + side * nudge for side in (-1, 0, 1)]))
    bend, at_bound = np.maximum(below - 2 * middle + above, 0) / nudge**2, (share == low) | (share == high)
    lean = at_bound * np.abs(above - below) / (2 * nudge)
    reach = np.fmin(2 * _RIVAL / (lean + np.sqrt(lean**2 + 2 * _RIVAL * bend)), high - low)
    rivals = totals > top - _RIVAL
    reach = np.maximum(reach, (rivals * np.abs(grid[:, None] - share)).max(axis=0))
    status = np.select([rivals[0] & rivals[-1], at_bound], [Status.NOT_IDENTIFIED, Status.AT_BOUND], Status.OK)
    return {SHARE: share[groups], "error": reach[groups] / Z_95, "status": status[groups].astype(np.int8)}


def _fit_batch(sample: Sample, options: Options, groups: ndarray) -> Estimates:
    profile, count, given = _Profile(sample, options), len(sample), options.fixed.get(SHARE)
    if given is None:
        best = options.pooled or _best_shares(profile.heights, options, groups)
    else:
        best = {SHARE: np.full(count, given, float)}
    share, slopes = best[SHARE], np.zeros((count, 3))
    found = profile.fits(share)
    covariance = np.pad(found["covariance"], ((0, 0), (0, 1), (0, 1)))
    gradient = np.pad(found["asset_gradient"], ((0, 0), (0, 1)))
    if given is None:
        ends = np.clip([share - _NUDGE, share + _NUDGE], 0, 1)
        lower, upper = map(profile.fits, ends)
        drift, volatility, asset = (
            (upper[name] - lower[name]) / (ends[1] - ends[0]) for name in ("drift", "volatility", "asset")
        )
        slopes = np.column_stack([drift, volatility, np.ones(count)]) * best["error"][:, None]
        covariance += slopes[:, :, None] * slopes[:, None, :]
        gradient[:, 2] = asset - gradient[:, 1] * volatility
        reach = Z_95 * best["error"]
        for name, side in (("asset_low", -1), ("asset_high", 1)):
            found[name] = found["asset"] + side * np.hypot(found[name] - found["asset"], asset * reach)
        ends = np.clip([share - reach, share + reach], *options.bounds.get(SHARE, (0.0, 1.0)))
        found[f"{SHARE}_low"], found[f"{SHARE}_high"] = ends
        found[f"{SHARE}_se"] = np.where(best["status"] == Status.OK, best["error"], np.nan)
        found["status"] = np.maximum(found["status"], best["status"])
    default_point = sample.last("debt") + share * sample.last("other_liabilities")
    return found | {SHARE: share, "default_point": default_point, "covariance": covariance, "asset_gradient": gradient}


def _whole_groups(groups: ndarray, size: int) -> Iterator[ndarray]:
    """The windows in batches of about this size, which split no group."""
    order = np.argsort(groups, kind="stable")
    firsts = np.searchsorted(groups[order], groups[order][size::size])
    return iter(np.split(order, np.unique(firsts[firsts > 0])))


def _fit(sample: Sample, options: Options) -> Estimates:
    given = np.arange(len(sample)) if options.groups is None else options.groups
    groups, found = np.unique(given, return_inverse=True)[1], {}
    options = dataclasses.replace(options, groups=None)
    for rows in _whole_groups(groups, max(1, _DAYS_A_BATCH // sample.observations.max())):
        for name, values in _fit_batch(sample.take(rows), options.take(rows), groups[rows]).items():
            if name not in found:
                found[name] = np.empty((len(sample), *values.shape[1:]), values.dtype)
            found[name][rows] = values
    return found


def _implied_assets(sample: Sample, found: Estimates) -> ndarray:
    other = np.repeat(found[SHARE], sample.observations) * sample.flat("other_liabilities")
    return merton_assets(sample.packed().replace(debt=sample.flat("debt") + other), found)


MLE_DUAN_WANG = Estimator(
    "mle_duan_wang",
    _fit,
    parameters=("drift", "volatility", SHARE),
    likelihood=True,
    extras=("default_point",),
    fixable=("drift", "volatility", SHARE),
    boundable=("volatility", SHARE),
    min_returns=3,
    cost=1e-6,
    implied_assets=_implied_assets,
    fits_asset_returns=False,
    needs=BALANCE_SHEET,
    pooled=SHARE,
    pooling=Pooling(_heights, _best_shares),
)
