"""A credit history: a rate by date, or counts of defaults and obligors."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from mcengine.errors import InputError
from mcengine.macro.credit_factor import rate_of_counts
from mcengine.studies.projection.macro.by_period import by_period
from mcengine.studies.projection.macro.history import History
from mcengine.tables import Table
from mcengine.tables.cells.kinds import Kind
from mcengine.tables.names import parts_per_one, spellings
from mcengine.tables.series.reading import Series, SeriesFiles, dates_of
from mcengine.tables.wording import agreeing, counted

KEY = "macro.credit_history"
_KNOWN = {
    "rate": spellings(
        "default rate, delinquency rate, delinquency, charge-off rate, default frequency, observed default rate, odr, "
        "npl ratio, npl, insolvency rate, dr, pd"
    ),
    "defaults": spellings("default, defaulted, n defaults, number of defaults, default count, defaulters, failures"),
    "obligors": spellings(
        "issuers, firms, borrowers, companies, loans, accounts, n obligors, number of obligors, number of issuers, "
        "population, at risk, total, count, n"
    ),
}
_DOUBTFUL_RATE = 0.25
_TOTAL = r"(?i)(?:all|total|overall)(?: rated| ratings)?"


@dataclass(frozen=True)
class CreditHistory:
    files: SeriesFiles
    rates: pd.Series
    """By period, as they were."""
    inner_rates: pd.Series
    """The same, kept above 0 so that each has a probit."""
    obligors: pd.Series | None
    is_aggregated: bool


def read_credit_history(history: History, folder: Path) -> CreditHistory:
    files = SeriesFiles(history.macro.credit_history, KEY, folder, _KNOWN, only="rate")
    is_mapped = any("rate" in table.source.columns for table in files.tables)
    counts = [table for table in files.tables if all(map(table.headings.candidates, ("defaults", "obligors")))]
    if counts and not is_mapped:
        return _of_counts(files, counts, history)
    if not (tables := files.having("rate")):
        alternative = ", or name the counts in columns.defaults and columns.obligors"
        raise files.tables[0].lacks("rate", alternative) if files.tables else files.lacks("rate")
    series = files.joined("rate", [(table, _fractions(table)) for table in tables])
    rates, is_aggregated = by_period(series, "rate", history.calendar, history.macro.aggregate and "mean")
    positive = rates[history.is_fitted(rates.index) & (rates > 0)]
    floor = positive.min() / 2 if len(positive) else 1e-6
    if (low := rates <= 0).any():
        tables[0].warn(
            f"{counted(low.sum(), 'rate is', 'rates are')} 0 or less, and {agreeing(low.sum(), 'has', 'have')} no "
            f"probit. {agreeing(low.sum(), 'It counts', 'They count')} as {floor:.2%}, half the least of the "
            "others. Counts of defaults and obligors would serve better."
        )
    return CreditHistory(files, rates, rates.mask(low, floor), None, is_aggregated)


def _fractions(table: Table) -> np.ndarray:
    """A rate is below 1, so a larger value shows percent."""
    name = table.require("rate")
    is_told = table.is_percent(name) is not None or table.scale or table.scale_of("rate")
    if not (is_told or parts_per_one(table.unit(name))) and (size := table.bare_sizes([name]).get(name, 0)):
        if size >= 1:
            table.infer_percent([name])
        elif size > _DOUBTFUL_RATE:
            table.warn(
                f"{name!r} is read as fractions, and so reaches {size:.0%}. If it is in percent, set {KEY}.percent = "
                "true; and if not, false."
            )
    rates = table.fractions(name, scale=table.scale)
    if (high := rates >= 1).any():
        row = int(high.argmax())
        dates_of(table, np.array([row]))  # a total has none, and that is the fault to tell
        raise InputError(
            f"{table.where(row, name)}: {table.cell(row, name)} is read as {rates[row]:.0%}, and a rate must be below "
            f"100%. Set {KEY}.percent = true or {KEY}.scale; or if these are defaults, add a column of obligors."
        )
    return rates


def _counts(table: Table) -> pd.DataFrame:
    """By row: the day, the group, such as a rating, and the two counts."""
    names = table.require("defaults"), table.require("obligors")
    defaults, obligors = map(table.numbers, names)
    for bad, rule in (
        (np.isnan(defaults) & (obligors > 0), "the count of defaults is missing. Write 0 for none, or delete the row"),
        (np.isnan(obligors) & (defaults > 0), "the count of obligors is missing. Fill it in, or delete the row"),
        ((defaults < 0) | (defaults > obligors), "defaults must lie from 0 to the count of obligors. Correct it"),
    ):
        if bad.any():
            raise InputError(f"{table.where(int(bad.argmax()))}: {rule}.")
    if not (rows := np.flatnonzero(obligors > 0)).size:
        raise InputError(f"{table.name} has no obligors. Fill in {names[1]!r}.")
    frame = pd.DataFrame({"day": dates_of(table, rows), "defaults": defaults[rows], "obligors": obligors[rows]})
    frame["group"], is_total = "", np.zeros(len(rows), bool)
    others = [name for name in table.names if not table.role(name)]
    for name in sorted(others, key=lambda name: table.kind(name) != Kind.TEXT):
        is_label = table.kind(name) == Kind.TEXT or 2 * table.variety(name) <= len(table)
        if is_label and table.variety(name) > 1 and frame.duplicated(["day", "group"]).any():
            labels = pd.Series(table.text(table.use(name, "group"))[rows], frame.index).str.rstrip(".")
            frame["group"] += labels + " "
            is_total |= labels.str.fullmatch(_TOTAL).to_numpy(bool)
    if is_total.any() and not is_total.all():
        table.left_out["as totals"] += int(is_total.sum())
        return frame[~is_total]
    return frame


def _of_counts(files: SeriesFiles, tables: list[Table], history: History) -> CreditHistory:
    """Obligors count by their group's usual rate, so that a change of mix is not taken for a credit cycle."""
    frame, calendar = pd.concat(map(_counts, tables), ignore_index=True).drop_duplicates(), history.calendar
    if rule := tables[0].source.duplicates:
        frame = frame.drop_duplicates(["day", "group"], keep=rule)
    if (twins := frame.duplicated(["day", "group"])).any():
        raise InputError(
            f"{files.name} has two rows for {frame['day'][twins].iloc[0]:%Y-%m-%d} that differ only in their counts. "
            f'Add a column that tells them apart, or set {KEY}.duplicates = "last".'
        )
    if not frame["defaults"].any():
        raise InputError(
            f"{files.name} has no default, and so shows no cycle. Give the history of a wider or riskier book."
        )
    fitted = frame[history.is_fitted(calendar.period(frame["day"].to_numpy()))]
    if frame["group"].nunique() > 1 and (total := fitted["defaults"].sum()):
        sums = fitted.groupby("group")[["defaults", "obligors"]].sum()
        usual = total / sums["obligors"].sum()
        # A group with few defaults so far is drawn towards the rate of all.
        weights = (sums["defaults"] + 0.5) / (sums["obligors"] * usual + 0.5)
        frame["obligors"] *= frame["group"].map(weights).fillna(1)
        groups_are = counted(frame["group"].nunique(), "group is", "groups are")
        tables[0].notes.append(f"{groups_are} pooled, at a constant mix")
    sums = frame.groupby("day")[["defaults", "obligors"]].sum()
    days, aggregate = sums.index.to_numpy().astype("datetime64[D]"), history.macro.aggregate
    (defaults, is_aggregated), (obligors, _) = (
        by_period(Series(days, sums[name].to_numpy(), files.name), name, calendar, aggregate and how)
        for name, how in (("defaults", "sum"), ("obligors", "mean"))
    )
    obligors = np.maximum(obligors, defaults)
    inner = pd.Series(rate_of_counts(defaults.to_numpy(), obligors.to_numpy()), defaults.index)
    return CreditHistory(files, defaults / obligors, inner, obligors, is_aggregated)
