"""A design given as rows: each is the scenario with some of its numbers replaced."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mcengine.errors import InputError, suggest
from mcengine.models.domains import parameter_domains
from mcengine.models.registry import KINDS, model_class
from mcengine.studies.shared.grid import Cell, Grid, as_table

MAX_ROWS = 5000
_ALTERNATIVES = {"maturity": "initial_maturity", "asset": "final_asset"}
_ALTERNATIVES |= {other: name for name, other in _ALTERNATIVES.items()}
_ASSETS = {"asset", "final_asset"}

Row = Mapping[str, Any]
Sections = Mapping[str, list[str]]
"""The names of the numbers under `firm` and under `sample`."""


def row_labels(rows: list[Row]) -> list[Any]:
    return [row.get("label", place) for place, row in enumerate(rows)]


def row_name(place: int, row: Row) -> str:
    return f"rows[{place}]" + (f" ({row['label']!r})" if "label" in row else "")


def check_rows(values: Mapping[str, Any], sections: Sections) -> None:
    rows, labels = values["rows"], set()
    if not isinstance(rows, list) or not all(isinstance(row, Mapping) for row in rows) or not rows:
        raise InputError(
            f"rows = {rows!r:.60}: it must list tables, such as [{{debt = 30}}, {{debt = 70, years = 2}}]."
        )
    if len(rows) > MAX_ROWS:
        raise InputError(f"rows has {len(rows):,} entries, and the limit is {MAX_ROWS:,}. Split the scenario.")
    places = list(_places(values, sections))
    known = {name for _, _, names in places for name in names}
    swept = {name: key for key, table, names in places for name in names if isinstance(table.get(name), list)}
    for place, row in enumerate(rows):
        key, label = f"rows[{place}]", row.get("label")
        if ("label" in row) != ("label" in rows[0]):
            raise InputError(f"{key} and rows[0] differ in having a label. Label all rows, or none.")
        if "label" in row and (not isinstance(label, str) or not label.strip() or label in labels):
            raise InputError(f"{key}.label = {label!r}: it must be text that no other row has.")
        labels.add(label)
        for name, value in _numbers(row).items():
            if name not in known:
                raise InputError(f"{key}.{name} is not a number of the firm, sample or models. {suggest(name, known)}")
            if isinstance(value, bool) or not isinstance(value, int | float):
                raise InputError(f"{key}.{name} = {value!r:.60}: it must be one number. Give each value a row.")
            if name in swept:
                raise InputError(f"{key}.{name} is also swept by the list {swept[name]}.{name}. Keep one of the two.")
            if swept.get(other := _ALTERNATIVES.get(name, "")) == "firm":
                raise InputError(f"{key}.{name} would replace the list firm.{other}. Keep one of the two.")


def with_numbers(values: Mapping[str, Any], row: Row, sections: Sections) -> dict[str, Any]:
    """A number goes wherever its name belongs."""
    changed, tables = dict(values), {}
    for key, table, names in _places(values, sections):
        given = {name: value for name, value in row.items() if name in names}
        replaced = {_ALTERNATIVES.get(name) for name in given}
        tables[key] = {name: value for name, value in table.items() if name not in replaced} | given
    if isinstance(values.get("models"), Mapping):
        changed["models"] = {label: tables.get(f"models.{label}", one) for label, one in values["models"].items()}
    return changed | {key: tables[key] for key in sections if key in tables}


def in_every_row(rows: list[Row]) -> dict[str, Any]:
    """With the first row's values. The rest of the scenario may leave these out."""
    settings = [row.keys() | (_ASSETS if row.keys() & _ASSETS else ()) for row in rows]
    return {name: value for name, value in _numbers(rows[0]).items() if all(name in names for names in settings)}


def holders(values: Mapping[str, Any], names: set[str], sections: Sections) -> Iterator[tuple[str, Any, str]]:
    """The key and the table of each place that sets one of these names, where it could be left out."""
    for key, table, own in _places(values, sections):
        label = key.removeprefix("models.")
        if key in sections or (isinstance(values["models"][label], Mapping) and _is_ours(label, table)):
            replaced = names | {_ALTERNATIVES.get(name) for name in names if key == "firm"}
            yield from ((key, table, name) for name in own if name in replaced and table.get(name) is not None)


def joined(grids: list[Grid], labels: list[Any]) -> Grid:
    """The rows' grids along a dimension `row`, which follows `model`."""
    cells: list[Cell] = []
    indexes = []
    for grid, label in zip(grids, labels, strict=True):
        indexes.append(grid.index + len(cells))
        cells += [dataclasses.replace(cell, swept={"row": label, **cell.swept}) for cell in grid.cells]
    return Grid({"model": grids[0].dims["model"], "row": labels, **grids[0].dims}, cells, np.stack(indexes, axis=1))


def _numbers(row: Row) -> dict[str, Any]:
    return {name: value for name, value in row.items() if name != "label"}


def _is_ours(label: str, table: Mapping[str, Any]) -> bool:
    return table.get("kind", label) in list(KINDS)


def _places(values: Mapping[str, Any], sections: Sections) -> Iterator[tuple[str, Mapping[str, Any], list[str]]]:
    """Each table by its key, with the numbers that it can take. A user's own process takes those that it is given."""
    for key, names in sections.items():
        if isinstance(table := values.get(key, {}), Mapping):
            yield key, table, names
    for label, entry in values["models"].items() if isinstance(values.get("models"), Mapping) else ():
        if isinstance(table := as_table(entry), Mapping):
            own = parameter_domains(model_class(table.get("kind", label))) if _is_ours(label, table) else table
            yield f"models.{label}", table, [name for name in own if name != "kind"]
