"""What a default-probability study found."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
import xarray as xr

from mcengine.report.cells import label
from mcengine.report.findings.noise import threshold
from mcengine.report.views.default_probability import rule_words
from mcengine.report.words import amount, chance, percent, quoted, span, years
from mcengine.tables.wording import counted

_MATERIAL = 1.05
"""The ratio of two PDs that is worth a sentence."""


def sections(summary: xr.Dataset) -> dict[str, Iterable[str]]:
    return {"Findings": _findings(summary)}


def _findings(summary: xr.Dataset) -> Iterator[str]:
    cells = summary.to_dataframe(dim_order=list(summary["pd"].dims)).dropna(subset="pd")
    if cells.empty:
        yield "No model has a PD under the rules that were asked for."
        return
    exact = cells["pd_exact"]
    cells = cells.assign(best=exact.fillna(cells["pd"]), low=exact.fillna(cells["pd_low"]))
    cells = cells.assign(high=exact.fillna(cells["pd_high"]))
    yield _range(summary, cells)
    if cells.index.get_level_values("model").nunique() > 1:
        yield _models(summary, cells)
    yield " ".join(_precision(cells))
    yield _against_exact(cells[exact.notna()], len(cells))
    if "spread" in cells:
        yield _spreads(cells)


def _spreads(cells: pd.DataFrame) -> str:
    points = 1e4 * cells["spread_exact"].fillna(cells["spread"])
    known = points[np.isfinite(points)].round(2)
    if known.empty:
        return ""
    where = f" in the {counted(len(known), 'case')} with a finite one" * (len(known) < len(cells))
    return f"The credit spread is {span(amount(known.min()), amount(known.max()))} basis points{where}."


def _setting(summary: xr.Dataset, place: tuple) -> str:
    """A cell in words, but for its model."""
    values, scenario = dict(zip(summary["pd"].dims, place, strict=True)), summary.attrs["scenario"]
    horizon = values.pop("horizon", scenario["firm"].get("horizon", 1))
    swept = [f"{dim} {label(value)}" for dim, value in values.items() if dim not in ("model", "default")]
    words = f"over {years(horizon)}, with default {rule_words(values['default'], scenario)}"
    return words + f", at {', '.join(swept)}" * bool(swept)


def _figure(cell: pd.Series) -> str:
    return f"below {chance(cell['high'])}" if cell["best"] == 0 < cell["high"] else chance(cell["best"])


def _range(summary: xr.Dataset, cells: pd.DataFrame) -> str:
    least, most = cells["best"].idxmin(), cells["best"].idxmax()
    low, high = (f"under {quoted(place[0])} {_setting(summary, place)}" for place in (least, most))  # type: ignore[index, arg-type]
    if len(cells) == 1:
        return f"The probability of default (PD) is {_figure(cells.iloc[0])} {low}."
    opening = f"The study has {counted(len(cells), 'case')}."
    if least == most:
        widest = cells.iloc[int(cells["high"].argmax())]
        return f"{opening} The probability of default (PD) is {_figure(widest)} in all of them."
    return (
        f"{opening} The probability of default (PD) runs from {_figure(cells.loc[least])} to "
        f"{_figure(cells.loc[most])}. The first figure is {low}. The second is {high}."
        + " Exact values are given where there are any."
        * bool(cells["pd_exact"].notna().any())
    )


def _models(summary: xr.Dataset, cells: pd.DataFrame) -> str:
    """The setting in which the models' intervals lie furthest apart."""
    low, high = (cells[end].unstack("model") for end in ("low", "high"))
    if not (is_shared := low.count(axis=1) > 1).any():
        return ""
    low, high = low[is_shared], high[is_shared]
    ratios = (low.max(axis=1) / high.min(axis=1)).fillna(1).to_numpy()
    if ratios[row := int(ratios.argmax())] < _MATERIAL:
        return f"In no setting do the models' PDs clearly differ by more than {_MATERIAL - 1:.0%} of their size."
    setting = low.index[row] if isinstance(low.index, pd.MultiIndex) else (low.index[row],)
    upper, lower = low.iloc[row].idxmax(), high.iloc[row].idxmin()
    return (
        f"The choice of model matters: {_setting(summary, (upper, *setting))}, the PD is "
        f"{_figure(cells.loc[(upper, *setting)])} under {quoted(upper)} but {_figure(cells.loc[(lower, *setting)])} "
        f"under {quoted(lower)}."
    )


def _precision(cells: pd.DataFrame) -> Iterator[str]:
    paths = span(*(f"{int(count):,}" for count in (cells["paths"].min(), cells["paths"].max())))
    if len(cells) == 1:
        cell = cells.iloc[0]
        low, high = chance(cell["pd_low"]), chance(cell["pd_high"])
        interval = f", with a 95% interval from {low} to {high}" * (low != high)
        yield f"On {paths} paths, the simulation gives {chance(cell['pd'])}{interval}."
    else:
        yield f"Each case was simulated on {paths.removeprefix('from ')} paths."
        if len(seen := cells[(cells["pd"] > 0) & (cells["pd_se"] > 0)]):
            relative = seen["pd_se"] / seen["pd"]
            words = span(percent(relative.min()), percent(relative.max()))
            yield f"Where defaults were seen, the standard error is {words} of the simulated PD."
    if unseen := int(((cells["defaults"] == 0) & (cells["pd_high"] > 0)).sum()):
        where = f" in {counted(unseen, 'case')}" * (len(cells) > 1)
        yield f"No path defaulted{where}, so the simulation gives only an upper limit."


def _against_exact(known: pd.DataFrame, cases: int) -> str:
    if known.empty:
        return "There is no closed form to check the simulation against."
    scores = known["z_score"].abs().dropna()
    if scores.empty or scores.max() == 0:
        return ""
    opening = "" if len(known) == 1 == cases else f"There is a closed form for {counted(len(known), 'case')}. "
    gap = f"the {'largest ' * (len(known) > 1)}gap is {scores.max():.1f} standard errors"
    if scores.max() <= threshold(len(scores)):
        return f"{opening}The simulation agrees with the exact PD: {gap}."
    return (
        f"{opening}The simulation strays from the exact PD: {gap}, which chance gives in fewer than one run in twenty. "
        "Rely on the exact value."
    )
