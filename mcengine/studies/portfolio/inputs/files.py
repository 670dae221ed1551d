"""The files that a scenario names, and what was learnt while reading them."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mcengine.errors import InputError
from mcengine.tables import Table, open_table
from mcengine.tables.cells.kinds import Kind
from mcengine.tables.names import Known


class Inputs:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.tables: dict[str, Table] = {}
        self.notices: list[str] = []
        self.corrections: set[str] = set()
        """What this scenario means differently than in the first release, whose stored losses must not be kept."""

    def open(self, value: Any, key: str, known: Known | None = None) -> Table:
        self.tables[key] = open_table(value, key, self.folder, known)
        return self.tables[key]

    def matrix(self, value: Any, key: str) -> tuple[pd.DataFrame, str]:
        """From a table or a list of rows, and what to call it. Rows and columns without labels are numbered."""
        if not isinstance(value, list):
            table = self.open(value, key)
            return _matrix_of(table), table.name
        is_rows = value and all(isinstance(row, list) and len(row) == len(value[0]) for row in value)
        if not is_rows or not all(type(cell) in (int, float) for row in value for cell in row):
            raise InputError(f"{key} must be a file, or a list of equally long rows of numbers: [[1, 0.3], [0.3, 1]].")
        numbers = np.array(value, float)
        if not np.isfinite(numbers).all():
            raise InputError(f"{key} holds a value that is not finite. Give a number in every place.")
        return pd.DataFrame(numbers, *([str(n + 1) for n in range(size)] for size in numbers.shape)), key

    @property
    def reading(self) -> list[str]:
        return [line for table in self.tables.values() for line in table.reading]

    @property
    def warnings(self) -> list[str]:
        return [*(warning for table in self.tables.values() for warning in table.warnings), *self.notices]


def labelled(table: Table, label: str) -> pd.DataFrame:
    """The other columns that are not text, with this one's cells as the row labels."""
    headers = [name for name in table.names if name != label and table.kind(name) != Kind.TEXT]
    values = np.array([table.fractions(name) for name in headers]).reshape(len(headers), len(table)).T
    written = pd.Index([table.headings.written[name] for name in headers], dtype=object)
    return pd.DataFrame(values, pd.Index(table.text(label), dtype=object), written)


def first_text_column(table: Table) -> str | None:
    return next((name for name in table.names if table.kind(name) == Kind.TEXT), None)


def _matrix_of(table: Table) -> pd.DataFrame:
    label = first_text_column(table)
    return table.matrix() if label is None else labelled(table, label)


def is_numbered(labels: Any) -> bool:
    """Whether labels only count, from 0 or 1, as a program writes them where there are no names."""
    counts = [re.sub(r"^(?:V|X|column )", "", str(label)) for label in labels]
    return any(counts == [str(n + first) for n in range(len(counts))] for first in (0, 1))
