"""Tables of a projection."""

from collections.abc import Iterator, Sequence

import pandas as pd
import xarray as xr

from mcengine.report.view import Table
from mcengine.report.views.cases import exposure_note
from mcengine.report.views.macro_link import link_tables
from mcengine.report.views.portfolio import (
    capital_table,
    change_tables,
    conditional_note,
    frame_of,
    largest_table,
    loading_tables,
    with_error,
)
from mcengine.report.views.portfolio import tidy as tidy
from mcengine.report.words import exact_amount, spaced

_MOST_RATINGS = 8
_SHARE = "of exposure"
CREDIT_LOSSES = {"credit_loss_12_month": "12 months", "credit_loss_lifetime": "lifetime", "credit_loss": "by stage"}
DISCOUNTING = "They are discounted if there are coupons or a discount rate."


def tables(summary: xr.Dataset) -> list[Table]:
    return [table for table in (*_tables(summary), *link_tables(summary), *loading_tables(summary)) if len(table.frame)]


def _tables(summary: xr.Dataset) -> Iterator[Table]:
    scenario, last = summary.attrs["scenario"], summary.isel(period=-1)
    run = f"{summary.sizes['firm']:,} firms, {scenario['paths']:,} paths, {scenario['periods_per_year']} periods a year"
    columns = with_error("expected_loss", "loss") | {"expected_loss_exact": "exact"}
    columns |= {"default_rate": "default rate"}
    exposure = summary["exposure"].sum()
    notes = ["The expected loss is cumulative. The default rate is the period's own, among the firms still alive."]
    title = f"Loss on an exposure of {exact_amount(float(exposure))}: {run}"
    yield _with_shares(title, summary, columns, exposure, notes)
    end = f"period {int(last['period'])}"
    columns = with_error("value_at_risk", "VaR") | with_error("expected_shortfall", "shortfall")
    yield _with_shares(f"The tail of the loss up to {end}", last, columns, exposure, conditional_note(last))
    yield from capital_table(last, f" up to {end}")
    yield from change_tables(last, f" up to {end}")
    yield Table(
        f"Probability of a greater loss by {end}", frame_of(last, with_error("threshold_probability", "chance"))
    )
    yield Table(f"Tranches up to {end}", frame_of(last, with_error("tranche_loss", "share lost")))
    if "rating_share" in summary:
        yield _rating_mix(last, f"Shares of the rated firms after {end}")
    yield _credit_losses(last)
    title = "Largest lifetime credit losses, by firm"
    yield largest_table(title, last, "credit_loss_lifetime", "firm", "expected_loss", "total", f" up to {end}")
    for dim in summary.attrs["groupings"]:
        name = f"expected_loss_by_{dim}"
        columns = with_error(name, "loss") | {f"{name}_exact": "exact"}
        title = f"Expected loss up to {end}, by {spaced(dim)}"
        yield _with_shares(title, last, columns, summary[f"exposure_by_{dim}"])


def _with_shares(
    title: str, summary: xr.Dataset, columns: dict[str, str], exposure: xr.DataArray, notes: Sequence[str] = ()
) -> Table:
    """The first column is followed by its share of the exposure."""
    name, heading = next(iter(columns.items()))
    shares = summary.assign({"share of it": summary[name] / exposure.where(exposure > 0)})
    frame = frame_of(shares, {name: heading, "share of it": _SHARE} | columns)
    return Table(title, frame, {_SHARE: ".2%", "default rate": ".3%"}, [*notes, *exposure_note(summary)])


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
    names = {name: heading for name, heading in CREDIT_LOSSES.items() if name in last}
    totals = last.assign({name: last[name].sum("firm") for name in names})
    frame = frame_of(totals, names)
    if "weight" in last and frame.index.nlevels == 1:
        frame.insert(0, "weight", last["weight"].to_numpy())
        weighted = [1.0, *(float(last[f"weighted_{name}"].sum()) for name in names)]
        frame = pd.concat([frame, pd.DataFrame([weighted], pd.Index(["(weighted)"], name="stress"), frame.columns)])
    is_exact = not last["credit_loss_lifetime_se"].any()
    exposure = float(last["exposure"].sum())
    shares = {f"{heading}, {_SHARE}": frame[heading] / exposure for heading in names.values() if exposure}
    formats = dict.fromkeys(shares, ".2%") | {"weight": ".3f"}
    notes = ["They are exact." if is_exact else "Some are simulated.", DISCOUNTING, *exposure_note(last)]
    return Table("Expected credit losses", frame.assign(**shares), formats, notes)
