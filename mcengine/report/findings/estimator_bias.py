"""What an estimator study found."""

from collections.abc import Iterable, Iterator

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import stats

from mcengine.report.cells import label
from mcengine.report.findings.noise import threshold
from mcengine.report.views.estimator_bias import levels_by_estimator
from mcengine.report.words import amount, joined, level_words, percent, quantity_noun, quoted, span
from mcengine.tables.wording import counted

_MATERIAL = 0.002
"""Mean squared errors that differ by a smaller share are alike, however precisely the gap is known."""
_ROUNDING = 1e-10


def sections(summary: xr.Dataset) -> dict[str, Iterable[str]]:
    return {"Findings": _Study(summary).findings()}


class _Study:
    """Its arrays are over (case, estimator), where a case is a true model at one point of the sweeps."""

    def __init__(self, summary: xr.Dataset) -> None:
        self._summary = summary
        self._dims = [str(dim) for dim in summary["fits"].dims if dim != "estimator"]
        self._names = [quoted(name) for name in summary.indexes["estimator"]]
        self._fits = self._flat(summary["fits"])

    def findings(self) -> Iterator[str]:
        summary, cases = self._summary, len(self._fits)
        swept = [dim for dim in self._dims if summary.sizes[dim] > 1]
        where = f", in each of {cases:,} cases that differ by {joined(swept)}" if swept else ""
        yield (
            f"The study tried {joined(self._names, 8)} on {counted(summary.attrs['replications'], 'simulated firm')}"
            f"{where}. Accuracy is measured by the root mean squared error (RMSE) from the truth."
        )
        volatility = "volatility_hat" if "volatility_hat" in summary else "volatility_error"
        for name in (volatility, "pd_error"):
            if np.isfinite(self._statistic(name, "rmse")).any():
                yield " ".join([*self._accuracy(name), *self._bias(name), *self._without_drift(name)])
        yield " ".join(self._coverage(volatility))
        if "ranking" in summary:
            yield self._ranking()
        yield " ".join(self._losses())

    def _flat(self, values: xr.DataArray) -> np.ndarray:
        ordered = values.transpose(*self._dims, ...).values
        return ordered.reshape(-1, *ordered.shape[len(self._dims) :])

    def _statistic(self, name: str, statistic: str) -> np.ndarray:
        return self._flat(self._summary[name].sel(statistic=statistic))

    def _who(self, place: int) -> str:
        """An estimator in a case, from their place in a flattened array."""
        case, estimator = divmod(place, len(self._names))
        summary = self._summary
        positions = np.unravel_index(case, [summary.sizes[dim] for dim in self._dims])
        values = {dim: summary.indexes[dim][at] for dim, at in zip(self._dims, positions, strict=True)}
        swept = [
            f"{dim} {quoted(value) if isinstance(value, str) else label(value)}"
            for dim, value in values.items()
            if summary.sizes[dim] > 1
        ]
        return self._names[estimator] + f" with {', '.join(swept)}" * bool(swept)

    def _listed(self, chosen: ArrayLike) -> str:
        return joined(self._names[at] for at in np.flatnonzero(chosen))

    def _accuracy(self, name: str) -> Iterator[str]:
        rmse, noun = self._statistic(name, "rmse"), quantity_noun(name)
        present, worst = np.isfinite(rmse), int(np.nanargmax(rmse))
        if not (contested := present.sum(axis=1) > 1).any():
            yield f"For the {noun}, the RMSE is {_range(name, rmse)}."
            return
        pairs = self._summary.sel(quantity=name).transpose(..., "estimator", "versus")
        gap, error = (self._flat(pairs[f"paired_mse_difference{end}"]) for end in ("", "_se"))
        least = np.maximum(_MATERIAL * rmse[:, :, None] ** 2, _ROUNDING**4)
        is_worse = (gap > threshold(len(self._names) - 1) * error) & (gap > least)
        rivals, unbeaten = present[contested], (present & ~is_worse.any(axis=2))[contested]
        if (unbeaten == rivals).all():
            yield f"For the {noun}, no estimator is clearly more accurate than another."
            yield f"The RMSE is {_range(name, rmse)}."
            return
        yield f"For the {noun}, {self._leaders(name, unbeaten, rmse[contested])}"
        yield f"The RMSE reaches {_size(name, rmse.flat[worst])} for {self._who(worst)}."

    def _leaders(self, name: str, unbeaten: np.ndarray, rmse: np.ndarray) -> str:
        """Over the cases in which two estimators or more have results."""
        count, always = len(rmse), unbeaten.all(axis=0)
        cases = counted(count, "case") + " with a choice of estimators" * (count < len(self._fits))
        where = f" in {'all' if count > 1 else 'the'} {cases}" * (len(self._fits) > 1)
        wins = (unbeaten & (unbeaten.sum(axis=1) == 1)[:, None]).sum(axis=0)
        if not always.any():
            winners = [f"{self._names[at]} in {wins[at]:,}" for at in np.argsort(-wins, kind="stable") if wins[at]]
            leading = f" The clear leader is {joined(winners)} of the {cases}." * bool(winners)
            return f"each estimator is beaten, or has no result, in one case or more.{leading}"
        errors = f"{'Its' if always.sum() == 1 else 'Their'} RMSE is {_range(name, rmse[:, always])}."
        if wins.max() == count:
            return f"{self._listed(always)} is the most accurate{where}. {errors}"
        names = joined((self._names[at] for at in np.flatnonzero(always)), last="or")
        return f"no estimator is clearly more accurate than {names}{where.replace(' all ', ' any of the ')}. {errors}"

    def _bias(self, name: str) -> Iterator[str]:
        bias, error = self._statistic(name, "bias"), self._statistic(name, "bias_se")
        if not (known := np.isfinite(bias) & np.isfinite(error)).any():
            return
        is_biased = abs(bias) > np.maximum(threshold(int(known.sum())) * error, _ROUNDING)
        if not is_biased.any():
            yield "No bias stands out from Monte Carlo error."
            return
        place = int(np.where(is_biased, abs(bias), 0).argmax())
        truth = self._flat(self._summary["true_value"].sel(quantity=name))[place // len(self._names)]
        who = self._who(place)
        who = f"On average, {who}" if is_biased.sum() == 1 else f"The largest clear bias is that of {who}, which"
        yield (
            f"{who} {'overstates' if bias.flat[place] > 0 else 'understates'} it by "
            f"{_size(name, abs(bias.flat[place]))}{f', where the truth is {amount(truth)}' * name.endswith('_hat')}."
        )
        if (is_sound := known.any(axis=0) & ~is_biased.any(axis=0)).any():
            yield f"No bias stands out from Monte Carlo error for {self._listed(is_sound)}."

    def _without_drift(self, name: str) -> Iterator[str]:
        lacks = self._fits.any(axis=0) & np.isnan(self._statistic("drift_hat", "mean")).all(axis=0)
        if name == "pd_error" and lacks.any():
            yield f"No drift is estimated by {self._listed(lacks)}, which spares the PD that source of noise."

    def _coverage(self, name: str) -> Iterator[str]:
        coverage, levels = self._statistic(name, "coverage"), np.array(levels_by_estimator(self._summary))
        if not (known := np.isfinite(coverage)).any():
            return
        counts = self._fits
        if "performance" in self._summary:  # its binomial error tells how many of the fits gave an interval
            errors = self._flat(self._summary["performance"].sel(quantity=name, measure="coverage_se"))
            counts = np.divide(coverage * (1 - coverage), errors**2, out=counts.astype(float), where=errors > 0)
        counts, covered = np.round(counts), np.round(coverage * counts)
        tail = np.minimum(stats.binom.cdf(covered, counts, levels), stats.binom.sf(covered - 1, counts, levels))
        is_off = tail < 0.025 / known.sum()
        what = f"hold the true {quantity_noun(name)}"
        if (is_sound := known.any(axis=0) & ~is_off.any(axis=0)).any():
            shares = span(*(percent(end(coverage[:, is_sound])) for end in (np.nanmin, np.nanmax)))
            promised = joined(map(level_words, np.unique(levels[is_sound])))
            yield (
                f"The {promised} intervals of {self._listed(is_sound)} {what} in {shares.removeprefix('from ')} of the "
                "samples, and Monte Carlo error can explain any gap."
            )
        if is_off.any():
            place = int(np.where(is_off, abs(coverage - levels), 0).argmax())
            level = level_words(levels[place % len(levels)])
            where = f" in {is_off.any(axis=1).sum():,} of the {len(is_off):,} cases" * (len(is_off) > 1)
            yield (
                f"The intervals of {self._listed(is_off.any(axis=0))} clearly miss their level{where}. "
                f"{'At worst, those' if is_off.sum() > 1 else 'Those'} of {self._who(place)} "
                f"{what} in {percent(coverage.flat[place])} of the samples, not {level}."
            )

    def _ranking(self) -> str:
        found = self._flat(self._summary["ranking"].sel(rank_measure="spearman"))
        if not np.isfinite(found).any():
            return ""
        words = span(f"{np.nanmin(found):.3f}", f"{np.nanmax(found):.3f}")
        return f"The rank correlation between the estimated and the true PDs is {words}, where 1 is a perfect order."

    def _losses(self) -> Iterator[str]:
        failures = self._flat(self._summary["failure_rate"])
        if not self._fits.any():
            yield "No fit succeeded, so there are no statistics."
        elif (failures > 0).any():
            place = int(np.nanargmax(failures))
            yield (
                f"Up to {percent(failures.flat[place])} of the fits failed, for {self._who(place)}. The figures "
                "describe the other fits, which may flatter an estimator."
            )
        else:
            yield "No fit failed."
        if (survival := self._summary["survival_rate"]).min() < 1:
            words = span(percent(float(survival.min())), percent(float(survival.max())))
            yield f"Some simulated firms were left out before fitting: the share kept is {words}."


def _size(name: str, value: float) -> str:
    return f"{amount(100 * value)} percentage points" if name == "pd_error" else amount(value)


def _range(name: str, values: np.ndarray) -> str:
    low, high = (_size(name, end(values)) for end in (np.nanmin, np.nanmax))
    return low if low == high else span(low.removesuffix(" percentage points"), high)
