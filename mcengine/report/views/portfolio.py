"""Tables of a portfolio study."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from mcengine.report.view import Table

_LARGEST = 10
_MOST_FACTORS = 6
_MOST_CASES_IN_DETAIL = 6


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
    yield _table(f"Loss on an exposure of {float(summary['exposure'].sum()):,.13g}: {run}", summary, columns)
    columns = with_error("value_at_risk", "VaR") | with_error("expected_shortfall", "shortfall")
    notes = ["Shortfall is the mean loss beyond the level. Capital is VaR less the expected loss."]
    yield _table("The tail", summary, columns | {"economic_capital": "capital"}, notes)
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


def _across(summary: xr.Dataset, name: str, dim: str) -> pd.DataFrame:
    """A row for each label of `dim`, and a column for each of the first few cases."""
    series = frame_of(summary, {name: name})[name]
    cases = series.to_numpy().reshape(-1, summary.sizes[dim])[:_MOST_CASES_IN_DETAIL]
    places = series.index.droplevel(dim)[:: summary.sizes[dim]][: len(cases)]
    parts = (place if isinstance(place, tuple) else (place,) for place in places)
    headings = [" ".join([stress, *(f"{v:g}" for v in rest if not np.isnan(v))]) for stress, *rest in parts]
    return pd.DataFrame(cases.T, summary.indexes[dim], headings)


def _contributions(top: xr.Dataset, dim: str) -> Table:
    name = "shortfall_contribution" + ("" if dim == "firm" else f"_by_{dim}")
    frame = _across(top, name, dim)
    # A firm that matters only under a stress, as a new one does, must be seen too.
    shares = (frame / frame.abs().sum()).max(axis=1).fillna(0).to_numpy()
    frame.insert(1, f"{frame.columns[0]} s.e.", _across(top, f"{name}_se", dim).iloc[:, 0], allow_duplicates=True)
    largest = frame.iloc[np.argsort(-shares, kind="stable")[:_LARGEST]]
    largest = largest.iloc[np.argsort(-largest.iloc[:, 0].to_numpy(), kind="stable")]
    ranking = ", by their highest share in a column" * (len(frame.columns) > 2)
    rest = [f"The largest {_LARGEST} of {len(frame):,}{ranking}. The store has them all."] * (len(frame) > _LARGEST)
    return Table(f"Contributions to shortfall at {float(top['level'])}, by {dim}", largest, notes=rest)


def _factors(top: xr.Dataset) -> Table:
    frame = _across(top, "tail_factor", "factor")
    frame = frame.iloc[np.argsort(-frame.iloc[:, 0].abs().to_numpy(), kind="stable")[:_MOST_FACTORS]]
    title = f"Reverse stress: the mean factors beyond {float(top['level'])}, in standard deviations"
    return Table(title, frame, dict.fromkeys(frame.columns, ".2f"))
