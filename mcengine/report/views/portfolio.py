"""Tables of a portfolio study."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from mcengine.report.view import Table
from mcengine.report.views.cases import (
    Place,
    at_places,
    best,
    conditional_words,
    distinct_places,
    exposure_note,
    name_along,
    swept_words,
)
from mcengine.report.words import exact_amount, spaced

_LARGEST = 10
_MOST_FACTORS = 6
_MOST_CASES_IN_DETAIL = 6
_LOSSES = {"expected_shortfall": "shortfall", "value_at_risk": "VaR", "expected_loss": "expected loss"}
"""Last column first: `frame_of` takes its rows from the first variable, which must lie over the levels."""


def tidy(summary: xr.Dataset) -> pd.DataFrame:
    dims = [*summary["expected_loss"].dims, "level"]
    names = [name for name, variable in summary.data_vars.items() if set(variable.dims) <= set(dims)]
    return summary[names].to_dataframe(dim_order=dims).reset_index()


def tables(summary: xr.Dataset) -> list[Table]:
    return [table for table in _tables(summary) if len(table.frame)]


def _tables(summary: xr.Dataset) -> Iterator[Table]:
    scenario = summary.attrs["scenario"]
    run = f"{summary.sizes['firm']:,} firms, {scenario['paths']:,} paths, {scenario['sampling']} sampling"
    columns = with_error("expected_loss", "expected loss") | {"expected_loss_exact": "exact"}
    columns |= {"loss_deviation": "deviation", "expected_value": "expected value", "expected_defaults": "defaults"}
    yield _table(f"Loss on an exposure of {exact_amount(float(summary['exposure'].sum()))}: {run}", summary, columns)
    columns = with_error("value_at_risk", "VaR") | with_error("expected_shortfall", "shortfall")
    notes = ["Shortfall is the mean loss beyond the level. Economic capital is VaR less the expected loss."]
    columns |= {"economic_capital": "economic capital"}
    yield _table("The tail", summary, columns, [*notes, *conditional_note(summary)])
    yield from _exposure_table(summary)
    yield from capital_table(summary)
    yield from change_tables(summary)
    columns = {"value_at_risk_exact": "exact VaR", "expected_shortfall_exact": "exact shortfall"}
    columns |= {"value_at_risk_vasicek": "Vasicek VaR", "expected_shortfall_vasicek": "Vasicek shortfall"}
    yield _table("One-factor closed forms", summary, columns)
    yield _table("Basel II IRB capital", summary, {"basel_capital": "capital"})
    yield _table("Probability of a greater loss", summary, with_error("threshold_probability", "probability"))
    columns = with_error("tranche_loss", "share lost") | with_error("tranche_hit_probability", "chance of a loss")
    yield _table("Tranches", summary, columns)
    if "shortfall_contribution" in summary:
        top = summary.sel(level=summary["level"].max())
        yield from (_contributions(top, dim) for dim in ["firm", *summary.attrs["groupings"]])
    if "tail_factor" in summary:
        yield _factors(summary.sel(level=summary["level"].max()))
    notes = ["It multiplies every firm's shock. A stress replays it as common_scale."]
    columns = with_error("tail_common_scale", "scale")
    yield _table("Reverse stress: the t copula's common scale", summary, columns, notes)
    yield from loading_tables(summary)


def conditional_note(summary: xr.Dataset) -> list[str]:
    return list(filter(None, [" ".join(conditional_words(summary))]))


def _shares(summary: xr.Dataset, whole: float) -> xr.Dataset:
    losses = summary[list(_LOSSES)].assign(expected_loss=best(summary, "expected_loss"))
    return (losses / whole).assign_attrs(summary.attrs)


def _exposure_table(summary: xr.Dataset) -> Iterator[Table]:
    if exposure := float(summary["exposure"].sum()):
        frame = frame_of(_shares(summary, exposure), _LOSSES).iloc[:, ::-1]
        formats = {name: ".2%" if frame[name].abs().max() >= 0.001 else ".4%" for name in frame}
        notes = ["The expected loss is the exact one, where there is one.", *exposure_note(summary)]
        yield Table("Losses as a share of the exposure", frame, formats, notes)


def capital_table(summary: xr.Dataset, when: str = "") -> Iterator[Table]:
    if (capital := summary.attrs["scenario"].get("capital")) is None:
        return
    left = {"left": "capital less VaR"}
    shares = _shares(summary, capital or np.nan).assign(left=capital - summary["value_at_risk"])
    frame = frame_of(shares, left | _LOSSES).iloc[:, ::-1]
    formats = dict.fromkeys(_LOSSES.values(), ",.1%")
    notes = ["A loss above 100% is more than the capital. No income is set against the losses."]
    yield Table(f"Losses{when} as a share of the capital of {exact_amount(capital)}", frame, formats, notes)


def change_tables(summary: xr.Dataset, when: str = "") -> Iterator[Table]:
    """The paired effect of each stress, such as that of a new loan."""
    if "expected_loss_difference" not in summary:
        return
    stressed = summary.isel(stress=slice(1, None))
    if (exact := summary.get("expected_loss_exact")) is not None:
        stressed = stressed.assign(exact_change=exact.isel(stress=slice(1, None)) - exact.isel(stress=0, drop=True))
    columns = with_error("expected_loss_difference", "expected loss") | {"exact_change": "exact"}
    yield _table(f"Change in the expected loss from base{when}, on the same random numbers", stressed, columns)
    columns = with_error("value_at_risk_difference", "VaR") | with_error("expected_shortfall_difference", "shortfall")
    yield _table(f"Change from base{when}, on the same random numbers", stressed, columns)


def loading_tables(summary: xr.Dataset) -> Iterator[Table]:
    """Of the largest firms, if the loadings were estimated."""
    if "factor_loading" not in summary:
        return
    largest = summary.isel(firm=np.argsort(-summary["exposure"].to_numpy(), kind="stable")[:_LARGEST])
    frame = pd.DataFrame({"R²": largest["factor_r_squared"].to_series()})
    for factor in summary.indexes["factor"][:_MOST_FACTORS]:
        for name, heading in with_error("factor_loading", factor).items():
            frame.insert(len(frame.columns), heading, largest[name].sel(factor=factor), allow_duplicates=True)
    notes = [f"The mean R² of all firms is {float(summary['factor_r_squared'].mean()):.2f}."]
    if (firms := summary.sizes["firm"]) > _LARGEST:
        notes.append(f"The largest {_LARGEST} of {firms:,} by exposure. The store has them all.")
    yield Table(
        "Loadings on the indices, from the firms' asset returns", frame, dict.fromkeys(frame.columns, ".3f"), notes
    )


def with_error(name: str, heading: str) -> dict[str, str]:
    return {name: heading, f"{name}_se": f"{heading} s.e."}


def frame_of(summary: xr.Dataset, columns: Mapping[str, str]) -> pd.DataFrame:
    """A case that only repeats another along a sweep is shown once, with that label blank."""
    names = [name for name in columns if name in summary]
    if not names:
        return pd.DataFrame()
    dims = [str(dim) for dim in summary[names[0]].dims]
    frame = summary[names].to_dataframe(dim_order=dims)[names].reset_index()
    for dim in dict.fromkeys(dim for swept in summary.attrs["sweeps"].values() for dim in swept):
        unused = frame["stress"].isin([stress for stress, swept in summary.attrs["sweeps"].items() if dim not in swept])
        frame = frame[~unused | (frame[dim] == frame[dim].iloc[0])].assign(**{str(dim): frame[dim].mask(unused)})
    return frame.set_index(dims).dropna(how="all").dropna(axis=1, how="all").rename(columns=columns)


def _table(title: str, summary: xr.Dataset, columns: Mapping[str, str], notes: list[str] | None = None) -> Table:
    return Table(title, frame_of(summary, columns), notes=notes or ())


def _detailed_cases(top: xr.Dataset, by: str = "expected_shortfall") -> tuple[list[Place], list[str]]:
    """The first few and the worst, with a note if any are left out."""
    places = distinct_places(top)
    if len(places) <= _MOST_CASES_IN_DETAIL:
        return places, []
    worst = max(int(at_places(top[by], places).argmax()), _MOST_CASES_IN_DETAIL - 1)
    among = f"among them the one with the greatest {_LOSSES[by]}"
    note = f"Showing {_MOST_CASES_IN_DETAIL} of {len(places):,} cases, {among}."
    return [*places[: _MOST_CASES_IN_DETAIL - 1], places[worst]], [note]


def _across(top: xr.Dataset, name: str, dim: str, places: list[Place]) -> pd.DataFrame:
    """A row for each label of `dim`, and a column for each case."""
    headings = [", ".join([top.indexes["stress"][place["stress"]], *swept_words(top, place)]) for place in places]
    return pd.DataFrame(at_places(top[name], places).T, top.indexes[dim], headings)


def _contributions(top: xr.Dataset, dim: str) -> Table:
    title = f"Contributions to shortfall at {float(top['level'])}, by {spaced(dim)}"
    return largest_table(title, top, "shortfall_contribution", dim, "expected_shortfall", "shortfall")


def largest_table(
    title: str, top: xr.Dataset, measure: str, dim: str, worst_by: str, whole: str, when: str = ""
) -> Table:
    """The firms or groups with the greatest parts of a `whole`, and a column for each case."""
    name, (places, notes) = name_along(measure, dim), _detailed_cases(top, worst_by)
    frame = _across(top, name, dim, places)
    # A firm that matters only under a stress, as a new one does, must be seen too.
    shares = (frame / frame.abs().sum()).max(axis=1).fillna(0).to_numpy()
    rows = np.argsort(-shares, kind="stable")[:_LARGEST]
    rows = rows[np.argsort(-frame.iloc[rows, 0].to_numpy(), kind="stable")]
    first = frame.columns[0]
    if top[f"{name}_se"].any() or f"{name}_exact" not in top:
        frame.insert(1, f"{first} s.e.", top[f"{name}_se"].isel(places[0]).values, allow_duplicates=True)
    # An older store has no ratings, and no exposures by group.
    facts = {"exposure": top.get(name_along("exposure", dim))}
    if dim == "firm":
        facts |= {"PD": top["pd"].isel(places[0]), "rating": top.get("firm_rating")}
        swept = "".join(f", at {one}" for one in swept_words(top, places[0]))
        notes.append(f"The PD is that{when} with no stress{swept}.")
    for heading, values in reversed(facts.items()):
        if values is not None and values.dims == (dim,):
            taken = heading in frame.columns
            frame.insert(0, f"{heading} of the {dim}" if taken else heading, values.values, allow_duplicates=True)
    if len(frame) > _LARGEST:
        ranking = f", by their highest share of any case's {whole}" * (len(places) > 1)
        notes.insert(0, f"The largest {_LARGEST} of {len(frame):,}{ranking}. The store has them all.")
    return Table(title, frame.iloc[rows], notes=notes + exposure_note(top))


def _factors(top: xr.Dataset) -> Table:
    places, notes = _detailed_cases(top)
    frame = _across(top, "tail_factor", "factor", places)
    frame = frame.iloc[np.argsort(-frame.iloc[:, 0].abs().to_numpy(), kind="stable")[:_MOST_FACTORS]]
    title = f"Reverse stress: the mean factors beyond {float(top['level'])}, in standard deviations"
    return Table(title, frame, dict.fromkeys(frame.columns, ".2f"), notes)
