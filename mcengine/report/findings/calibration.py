"""What a calibration found."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcengine.estimators.status import Status, failed
from mcengine.report.cells import label
from mcengine.report.views.calibration import REASONS
from mcengine.report.words import chance, joined, percent, quoted, spaced, span, years
from mcengine.scoring.scorecard import FEW_DEFAULTERS
from mcengine.tables.wording import counted

_RISKIEST = 3
_MOST_ESTIMATORS = 4


def sections(summary: xr.Dataset) -> dict[str, Iterable[str]]:
    return {"Findings": _findings(summary)}


def _findings(summary: xr.Dataset) -> Iterator[str]:
    yield " ".join(_scope(summary))
    counts = summary["pd"].notnull().sum(["firm", "date"]).values
    if counts.any():
        first = int((counts > 0).argmax())
        yield " ".join(_latest(summary, first))
        yield _peak(summary.isel(estimator=first))
    if "auc" in summary:
        yield " ".join(_scores(summary))


def _on(day: Any) -> str:
    return "" if pd.isna(day) else f" on {label(day)}"


def _scope(summary: xr.Dataset) -> Iterator[str]:
    days, names = summary["date"].values, summary.indexes["estimator"]
    when = _on(days[0]) if len(days) == 1 else f" on {len(days):,} dates {span(label(days.min()), label(days.max()))}"
    rule = "at any time within" if summary.attrs["default"] == "first_passage" else "at the end of"
    yield (
        f"The study covers {counted(summary.sizes['firm'], 'firm')}{when}, by {joined(map(quoted, names))}. A PD is "
        f"the model's probability of default {rule} {years(summary.attrs['horizon'])}."
    )
    status = summary["status"].values
    counts = np.bincount(status.ravel().astype(int))
    lost = counts * failed(np.arange(len(counts)))
    if lost.any():
        name = Status(int(lost.argmax())).name.lower()
        yield (
            f"Of {counted(status.size, 'possible fit')}, {lost.sum():,} could not be made, "
            f"{'for this reason' if lost.max() == lost.sum() else 'most often for this reason'}: "
            f"{REASONS.get(name, spaced(name))}."
        )
    if flagged := int(counts[1:].sum() - lost.sum()):
        yield f"The figures include {counted(flagged, 'fit')} with a parameter at a bound, or flagged as doubtful."


def _latest(summary: xr.Dataset, estimator: int) -> Iterator[str]:
    """On the last date on which the estimator has a fit."""
    fitted = summary["pd"].isel(estimator=estimator).notnull().any("firm").values
    last = summary[["pd", "distance_to_default", "volatility"]].isel(date=np.flatnonzero(fitted)[-1])
    fits = last.isel(estimator=estimator).to_dataframe().dropna(subset="pd")
    fits = fits.sort_values(["pd", "distance_to_default"], ascending=[False, True])
    opening = f"By {quoted(summary.indexes['estimator'][estimator])}{_on(last['date'].values[()])}"
    if len(fits) == 1:
        firm = fits.iloc[0]
        distance = firm["distance_to_default"]
        facts = [f"a PD of {chance(firm['pd'])}"]
        facts += [f"a distance to default of {distance:.2f}"] * int(np.isfinite(distance))
        facts += [f"an asset volatility of {percent(firm['volatility'])}"] * int(np.isfinite(firm["volatility"]))
        yield f"{opening}, {quoted(fits.index[0])} has {joined(facts)}."
    else:
        yield f"{opening}, the median PD of {len(fits):,} firms is {chance(fits['pd'].median())}."
        if fits["pd"].max() > fits["pd"].min():
            riskiest = fits["pd"][: min(_RISKIEST, len(fits) - 1)].loc[lambda pds: pds > 0]
            each = joined(f"{quoted(firm)} ({chance(value)})" for firm, value in riskiest.items())
            yield f"The highest {'is that' if len(riskiest) == 1 else 'are those'} of {each}."
    others = last["pd"].sel(firm=fits.index.to_numpy()).drop_isel(estimator=estimator).dropna("estimator")
    if others.size:
        medians = others.median("firm").to_series()
        each = joined((f"{chance(median)} by {quoted(name)}" for name, median in medians.items()), _MOST_ESTIMATORS)
        yield f"{'Its PD' if len(fits) == 1 else 'The median of the same firms'} is {each}."


def _peak(fits: xr.Dataset) -> str:
    """Among the dates that have at least half as many firms as the fullest, since a median of a few jumps about."""
    pds = pd.DataFrame(fits["pd"].transpose("date", "firm").values, fits.indexes["date"])
    counts = pds.count(axis=1)
    medians = pds[2 * counts >= counts.max()].median(axis=1)
    if len(medians) < 2 or medians.max() == medians.min():
        return ""
    what = "PD" if fits.sizes["firm"] == 1 else "median PD"
    is_partial = len(medians) < (counts > 0).sum()
    return (
        f"Over the dates{' on which most firms have a fit' * int(is_partial)}, the {what} by "
        f"{quoted(fits['estimator'].item())} peaked at {chance(medians.max())} on {label(medians.idxmax())}."
    )


def _scores(summary: xr.Dataset) -> Iterator[str]:
    scored = [summary.isel(estimator=at) for at in np.flatnonzero(summary["auc"].notnull())]
    if not scored:
        yield "The PDs could not be scored, as that takes both defaults and survivals within a finished horizon."
        return
    defaulters = int(summary["defaulted_firms"].max())
    each = joined(
        (f"{_interval(one, 'auc')} for {quoted(one['estimator'].item())}" for one in scored), _MOST_ESTIMATORS
    )
    yield (
        f"Against the defaults of {counted(defaulters, 'firm')}, the AUC is {each}. The AUC is the chance that a firm "
        "about to default ranks as riskier than one that survives, and the brackets are 95% intervals."
    )
    if "baseline_auc" in summary and summary["baseline_auc"].notnull():
        yield f"Equity over debt, which needs no model, has an AUC of {_interval(summary, 'baseline_auc')}."
    if defaulters < FEW_DEFAULTERS:
        yield "With so few defaults the intervals are too narrow, and no way of ranking can be called the best."
    else:
        yield from _comparisons(summary, scored)
    first = scored[0]
    rows, name = first["band_rows"], quoted(first["estimator"].item())
    forecast, observed = (float(sums.sum() / rows.sum()) for sums in (first["band_pd"] * rows, first["band_defaults"]))
    yield f"The mean PD by {name} was {chance(forecast)}, and a default followed {chance(observed)} of the same fits."


def _interval(scores: xr.Dataset, name: str) -> str:
    low, high = (float(scores[f"{name}_{end}"]) for end in ("low", "high"))
    return f"{float(scores[name]):.3f}" + f" ({low:.3f} to {high:.3f})" * bool(np.isfinite([low, high]).all())


def _comparisons(summary: xr.Dataset, scored: list[xr.Dataset]) -> Iterator[str]:
    """By the intervals of the paired differences."""
    names = [one["estimator"].item() for one in scored]
    if "auc_over_baseline" in summary:
        verdicts: dict[str, list[str]] = {}
        for name, one in zip(names, scored, strict=True):
            is_better, is_worse = one["auc_over_baseline_low"] > 0, one["auc_over_baseline_high"] < 0
            verdict = "worse than" if is_better else "better than" if is_worse else "not clearly different from"
            verdicts.setdefault(verdict, []).append(quoted(name))
        each = ", and ".join(f"{verdict} {joined(group)}" for verdict, group in verdicts.items())
        yield f"It is {each}."
    if len(scored) > 1:
        is_ahead = summary["auc_difference_low"].sel(estimator=names, versus=names).transpose("estimator", ...) > 0
        winners = [
            name for name, wins in zip(names, is_ahead.values.sum(axis=1), strict=True) if wins == len(names) - 1
        ]
        yield f"{quoted(winners[0]) if winners else 'No estimator clearly'} ranks the firms best."
