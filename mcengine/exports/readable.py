"""The tables that people read, in a terminal or a paper."""

from collections.abc import Hashable
from dataclasses import replace

import pandas as pd
import pyarrow as pa

from mcengine.exports.selection import SUMMARY, Selection
from mcengine.exports.tidy import TidyTable, tidy_tables
from mcengine.report.cells import label
from mcengine.report.view import Table
from mcengine.report.words import capitalised, joined, spaced

_MOST_IN_TITLE = 3
_MOST_IN_ROW = 6
_WORDS = {"se": "s.e.", "std": "s.d.", "brier": "Brier", "kolmogorov": "Kolmogorov", "smirnov": "Smirnov"}
_WORDS |= {word: word.upper() for word in ("pd", "lgd", "rmse", "mse", "auc", "aic", "bic")}
ACROSS = ("statistic", "measure", "rank_measure")
"""Dimensions whose labels read best as the columns of a variable that stands alone."""


def variable_tables(selection: Selection, most_rows: int) -> list[Table]:
    """The variables with their standard errors, cut to `most_rows` with a note."""
    return [_readable(table, most_rows) for table in tidy_tables(_with_errors(selection))]


def without_constant_labels(table: Table) -> Table:
    """A label that is the same on every row becomes a note, which leaves more room on a page."""
    index = table.frame.index
    constant = [name for name in index.names if index.get_level_values(name).nunique(dropna=False) == 1]
    if len(constant) in (0, index.nlevels):
        return table
    notes = [_stated(name, index.get_level_values(name)[0]) for name in constant]
    return replace(table, frame=table.frame.droplevel(constant), notes=[*notes, *table.notes])


def _stated(name: Hashable, value: object) -> str:
    return f"{capitalised(spoken(name))}: {label(value)}."


def _with_errors(selection: Selection) -> Selection:
    if not selection.is_named or not (chosen := selection.groups.get(SUMMARY)):
        return selection
    summary = selection.summary
    names = [one for name in chosen.data_vars for one in (name, f"{name}_se") if one in chosen or one in summary]
    data = chosen.assign({name: summary[name].variable for name in names if name not in chosen})
    return replace(selection, groups=selection.groups | {SUMMARY: data[list(dict.fromkeys(names))]})


def _readable(table: TidyTable, most_rows: int) -> Table:
    dims = [str(dim) for dim in table.sizes]
    is_across = len(table.variables) == 1 and len(dims) > 1 and dims[-1] in ACROSS and table.rows > 0
    width = table.sizes[dims[-1]] if is_across else 1
    frame = pa.concat_tables(table.batches(stop=most_rows * width)).to_pandas()
    labels = [column.name for column in table.labels]
    if table.rows == 1 and len(table.variables) > _MOST_IN_ROW:
        return _listed(frame, labels)
    if is_across:
        rows = frame.iloc[::width].set_index([name for name in labels if name != dims[-1]]).index
        values = frame[table.variables[0].name].to_numpy().reshape(-1, width)
        frame = pd.DataFrame(values, rows, frame[dims[-1]][:width].tolist())
    elif labels:
        frame = frame.set_index(labels)
    # Four decimals suit a parameter's statistics, and let them share one table in a paper.
    is_fraction = is_across and table.variables[0].name.endswith("_hat") and 0.01 <= frame.abs().max(axis=None) < 10
    formats = {str(name): ".4f" for name in frame if is_fraction and not str(name).endswith("_se")}
    notes = []
    if (count := table.rows // width) > most_rows:
        notes.append(f"First {most_rows:,} of {count:,} rows. --csv, or --out with .xlsx or .csv, gives them all.")
    return Table(capitalised(_title(table)), frame, formats, notes)


def _listed(row: pd.DataFrame, labels: list[str]) -> Table:
    """Many single values read best downwards, each with its error and interval. Counts and words make a note."""
    numbers = row.drop(columns=labels).select_dtypes("floating").iloc[0]
    quantities: dict[str, dict[str, float]] = {}
    for name, value in numbers.items():
        stem, _, part = str(name).rpartition("_")
        stem, part = (stem, part) if part in ("se", "low", "high") and stem in numbers else (str(name), "value")
        quantities.setdefault(spoken(stem), {})[part] = value
    frame = pd.DataFrame.from_dict(quantities, orient="index").rename_axis("quantity")
    notes = [_stated(name, row[name].iloc[0]) for name in row if name not in numbers]
    return Table("Results", frame, {}, notes)


def spoken(name: Hashable) -> str:
    return " ".join(_WORDS.get(word, word) for word in spaced(name).split())


def _title(table: TidyTable) -> str:
    errors = {f"{column.name}_se" for column in table.variables}
    shown = [column for column in table.variables if column.name not in errors]
    if 0 < len(shown) <= _MOST_IN_TITLE:
        return "; ".join(column.meaning or spaced(column.name) for column in shown)
    return f"results by {joined(map(spaced, table.sizes))}" if table.sizes else "results"
