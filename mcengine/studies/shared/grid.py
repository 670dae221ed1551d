"""The `[models]` table and the swept numbers of a scenario, as a labelled grid of distinct cells."""

import dataclasses
import itertools
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import create_model

from mcengine.errors import InputError, suggest
from mcengine.models.registry import KINDS, model_class
from mcengine.settings.schema import Section, Sweep, parse, plain

MAX_CELLS = 100_000
"""The most labelled cells of one grid: models times the lengths of all swept lists."""

_NUMBERS: Any = Sweep[float]  # type: ignore[misc]


@dataclass(frozen=True)
class ModelEntry:
    """One `[models.LABEL]` table."""

    kind: str
    make: Callable[..., Any]
    parameters: Mapping[str, Any]
    """What `make` takes. A list is a sweep; a schedule is a table."""
    checksum: str | None = None
    """Of the code, for a user's own process."""

    def resolved(self) -> dict[str, Any]:
        return {"kind": self.kind, **self.parameters}


@dataclass(frozen=True)
class Cell:
    """One model with one value of every swept number."""

    label: str
    model: Any
    values: Mapping[str, Any]
    """Every key of the sections, such as `[firm]` and `[sample]`, with one value each."""
    swept: Mapping[str, Any]
    """The cell's label along each swept dimension that it depends on."""

    def __str__(self) -> str:
        labels = (f"{name} {value:{'' if isinstance(value, str) else 'g'}}" for name, value in self.swept.items())
        return ", ".join([f"model {self.label}", *labels])


@dataclass(frozen=True)
class Grid:
    """Labelled dimensions, and the distinct cells that have to be computed to fill them."""

    dims: Mapping[str, list[Any]]
    """Labels by dimension: ``model``, then the sweeps of the sections in their order, then those of the models."""
    cells: list[Cell]
    index: np.ndarray
    """Over `dims`: the position in `cells` of the cell that fills each place."""

    def spread(self, by_cell: np.ndarray) -> np.ndarray:
        """Results of shape (cell, ...) laid out over (*dims, ...)."""
        return np.asarray(by_cell)[self.index]


def read_models(table: Any, foreign: Callable[[str, Any], ModelEntry | None] | None = None) -> dict[str, ModelEntry]:
    """Check the `[models]` table. `foreign(key, value)` may claim an entry that is not one of our models."""
    if not isinstance(table, Mapping) or not table:
        raise InputError(f"models = {table!r}: it must hold one table or more, such as [models.gbm].")
    entries = {}
    for label, value in table.items():
        if not isinstance(label, str) or not label.strip():
            raise InputError(f"models has the label {label!r}: a label must be text. Write, say, [models.gbm].")
        claimed = foreign(f"models.{label}", value) if foreign else None
        entries[label] = claimed or _read_model(label, as_table(value))
    return entries


def model_checksums(models: Mapping[str, ModelEntry]) -> dict[str, str]:
    return {f"models.{label}": entry.checksum for label, entry in models.items() if entry.checksum}


def build_grid(
    models: Mapping[str, ModelEntry], sections: Mapping[str, Mapping[str, Any]], most_cells: int = MAX_CELLS
) -> Grid:
    """Cross the models with the sections, such as ``{"firm": dict(scenario.firm)}``, whose lists are sweeps."""
    tables = {**sections, **{f"models.{label}": entry.parameters for label, entry in models.items()}}
    sweeps = _sweeps(tables)
    dims: dict[str, list[Any]] = {"model": list(models), **sweeps}
    _refuse_too_many(dims, most_cells)
    shared = {name: value for section in sections.values() for name, value in section.items()}
    cells: list[Cell] = []
    index = np.empty([len(labels) for labels in dims.values()], dtype=np.int64)
    for row, (label, entry) in enumerate(models.items()):
        own = {name: labels for name, labels in sweeps.items() if _is_swept(name, shared, entry.parameters)}
        shape = [len(own.get(name, [None])) for name in sweeps]
        index[row] = len(cells) + np.arange(math.prod(shape)).reshape(shape)
        cells += _cells(label, entry, shared, own)
    return Grid(dims, cells, index)


def as_table(value: Any) -> Any:
    """One of our model objects as the table that would build it."""
    for kind in KINDS if dataclasses.is_dataclass(value) else ():
        if type(value) is model_class(kind):
            given = {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.init}
            return {"kind": kind} | plain({name: item for name, item in given.items() if item is not None})
    return value


def _read_model(label: str, table: Any) -> ModelEntry:
    key = f"models.{label}"
    if not isinstance(table, Mapping):
        raise InputError(f"{key} = {table!r}: it must be a table of a model's parameters, such as [models.gbm].")
    kind = table.get("kind", label)
    if kind not in list(KINDS):
        if "kind" in table:
            raise InputError(f"{key}.kind = {kind!r} is not a kind of model. {suggest(kind, KINDS)}")
        raise InputError(
            f'[{key}]: {label!r} is not a kind of model. {suggest(label, KINDS)} To keep the label, add kind = "NAME".'
        )
    make = model_class(kind)
    checked = parse(_schema_of(make), {name: value for name, value in table.items() if name != "kind"}, key)
    return ModelEntry(kind, make, {name: value for name, value in checked if value is not None})


def _schema_of(model: Any) -> type[Section]:
    """Numbers may be swept. Any other parameter, such as a schedule, is the model's to check."""
    fields: dict[str, Any] = {}
    for field in dataclasses.fields(model):
        if field.init:
            checked = _NUMBERS if "domain" in field.metadata else Any
            fields[field.name] = (checked, ... if field.default is dataclasses.MISSING else field.default)
    return create_model(model.__name__, __base__=Section, **fields)


def _sweeps(tables: Mapping[str, Mapping[str, Any]]) -> dict[str, list[Any]]:
    sweeps: dict[str, list[Any]] = {}
    first_key: dict[str, str] = {}
    for where, table in tables.items():
        for name, value in table.items():
            if not isinstance(value, list):
                continue
            key = f"{where}.{name}"
            _check_sweep(key, value)
            if sweeps.setdefault(name, value) != value:
                raise InputError(
                    f"{key} = {value} differs from {first_key[name]} = {sweeps[name]}: lists of one name share a "
                    "dimension, so they must be equal. Make them the same, or give one of them a single number."
                )
            first_key.setdefault(name, key)
    return sweeps


def _check_sweep(key: str, values: list[Any]) -> None:
    numbers = all(isinstance(value, int | float) and not isinstance(value, bool) for value in values)
    if not values or not numbers or len(set(values)) < len(values):
        raise InputError(
            f"{key} = {values}: a list is a sweep, and must hold distinct numbers. Write a schedule as a table."
        )


def _refuse_too_many(dims: Mapping[str, list[Any]], most_cells: int) -> None:
    count = math.prod(len(labels) for labels in dims.values())
    if count > most_cells:
        factors = " x ".join(f"{len(labels):,} {name}" for name, labels in dims.items())
        raise InputError(
            f"The grid has {count:,} cells ({factors}), and the limit here is {most_cells:,}. "
            "Shorten the lists, or split the scenario."
        )


def _is_swept(name: str, *tables: Mapping[str, Any]) -> bool:
    return any(isinstance(table.get(name), list) for table in tables)


def _chosen(table: Mapping[str, Any], swept: Mapping[str, Any]) -> dict[str, Any]:
    return {name: swept[name] if isinstance(value, list) else value for name, value in table.items()}


def _cells(label: str, entry: ModelEntry, shared: Mapping[str, Any], sweeps: Mapping[str, list[Any]]) -> list[Cell]:
    cells = []
    made: dict[tuple[Any, ...], Any] = {}
    for combination in itertools.product(*sweeps.values()):
        swept = dict(zip(sweeps, combination, strict=True))
        key = tuple(value for name, value in swept.items() if _is_swept(name, entry.parameters))
        if key not in made:
            made[key] = _made(label, entry, _chosen(entry.parameters, swept))
        values, model = _chosen(shared, swept), made[key]
        if values.get("asset") is not None:
            model = model._for_firm(values["asset"])
        cells.append(Cell(label, model, values, swept))
    return cells


def _made(label: str, entry: ModelEntry, parameters: Mapping[str, Any]) -> Any:
    try:
        model = entry.make(**parameters)
        getattr(model, "_growth", None)  # refuses a model with no drift, which could price but not move
    except InputError as error:
        names_parameter = re.match(r"\S+ (=|is missing)", str(error))
        raise InputError(f"models.{label}{'.' if names_parameter else ': '}{error}") from None
    return model
