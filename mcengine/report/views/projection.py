"""Tables of a projection."""

from collections.abc import Iterator

import pandas as pd
import xarray as xr

from mcengine.report.view import Table
from mcengine.report.views.macro_link import link_tables
from mcengine.report.views.portfolio import frame_of, with_error

_MOST_RATINGS = 8
_CREDIT_LOSSES = {"credit_loss_12_month": "12 months", "credit_loss_lifetime": "lifetime", "credit_loss": "by stage"}


def tidy(summary: xr.Dataset) -> pd.DataFrame:
    dims = [*summary["expected_loss"].dims, "level"]
    names = [name for name, variable in summary.data_vars.items() if set(variable.dims) <= set(dims)]
    return summary[names].to_dataframe(dim_order=dims).reset_index()


def tables(summary: xr.Dataset) -> list[Table]:
    return [table for table in (*_tables(summary), *link_tables(summary)) if len(table.frame)]


def _tables(summary: xr.Dataset) -> Iterator[Table]:
    scenario, last = summary.attrs["scenario"], summary.isel(period=-1)
    run = f"{summary.sizes['firm']:,} firms, {scenario['paths']:,} paths, {scenario['periods_per_year']} periods a year"
    columns = with_error("expected_loss", "loss") | {"expected_loss_exact": "exact"}
    columns |= {"default_rate": "default rate", "default_rate_exact": "exact rate"}
    notes = ["The expected loss is cumulative. The default rate is the period's own, among the firms still alive."]
    title = f"Loss on an exposure of {float(summary['exposure'].sum()):,.13g}: {run}"
    yield Table(title, frame_of(summary, columns), notes=notes)
    end = f"period {int(last['period'])}"
    columns = with_error("value_at_risk", "VaR") | with_error("expected_shortfall", "shortfall")
    yield Table(f"The tail of the loss up to {end}", frame_of(last, columns))
    yield Table(
        f"Probability of a greater loss by {end}", frame_of(last, with_error("threshold_probability", "chance"))
    )
    yield Table(f"Tranches up to {end}", frame_of(last, with_error("tranche_loss", "share lost")))
    if "rating_share" in summary:
        yield _rating_mix(last, f"Shares of the rated firms after {end}")
    yield _credit_losses(last)
    for dim in summary.attrs["groupings"]:
        name = f"expected_loss_by_{dim}"
        columns = with_error(name, "loss") | {f"{name}_exact": "exact"}
        yield Table(f"Expected loss up to {end}, by {dim}", frame_of(last, columns))


def _rating_mix(last: xr.Dataset, title: str) -> Table:
    shares = last["rating_share"]
    names = [str(name) for name in shares["rating"].to_numpy()]
    by_rating = last.assign({f"share {at}": shares.isel(rating=at, drop=True) for at in range(len(names))})
    frame = frame_of(by_rating, {f"share {at}": name for at, name in enumerate(names)})
    if len(names) > _MOST_RATINGS:
        return Table(title, frame_of(last, with_error("rating_share", "share")))
    return Table(title, frame, dict.fromkeys(names, ".3f"))


def _credit_losses(last: xr.Dataset) -> Table:
    """The totals, with a row for their weighted mean where no sweep stands in the way."""
    names = {name: heading for name, heading in _CREDIT_LOSSES.items() if name in last}
    totals = last.assign({name: last[name].sum("firm") for name in names})
    frame = frame_of(totals, names)
    if "weight" in last and frame.index.nlevels == 1:
        frame.insert(0, "weight", last["weight"].to_numpy())
        weighted = [1.0, *(float(last[f"weighted_{name}"].sum()) for name in names)]
        frame = pd.concat([frame, pd.DataFrame([weighted], pd.Index(["(weighted)"], name="stress"), frame.columns)])
    is_exact = not last["credit_loss_lifetime_se"].any()
    return Table("Discounted credit losses", frame, notes=["They are exact." if is_exact else "Some are simulated."])
