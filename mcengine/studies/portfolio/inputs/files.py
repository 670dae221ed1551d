"""The files that a scenario names, and what was learnt while reading them."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mcengine.errors import InputError
from mcengine.settings.locations import url_scheme
from mcengine.tables import Table, open_table
from mcengine.tables.matrices import read_matrix
from mcengine.tables.names import Known


class Inputs:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.tables: dict[str, Table] = {}
        self._matrices: dict[str, pd.DataFrame] = {}
        self.checksums: dict[str, str] = {}
        """Of the inputs that are not among the tables."""
        self.other_reading: list[str] = []
        """Lines on inputs that are not tables."""
        self.notices: list[str] = []
        self.corrections: set[str] = set()
        """What this scenario means differently than in the first release, whose stored losses must not be kept."""

    def open(self, value: Any, key: str, known: Known | None = None) -> Table:
        self.tables[key] = open_table(value, key, self.folder, known)
        return self.tables[key]

    def store(self, value: Any) -> str | Path:
        return value if url_scheme(str(value)) else self.folder / str(value)

    def matrix(self, value: Any, key: str) -> tuple[pd.DataFrame, str]:
        """From a table or a list of rows, and what to call it. Rows and columns without labels are numbered."""
        if not isinstance(value, list):
            if key not in self._matrices:
                self._matrices[key] = read_matrix(self.open(value, key))
            return self._matrices[key], self.tables[key].name
        is_rows = value and all(isinstance(row, list) and len(row) == len(value[0]) for row in value)
        if not is_rows or not all(type(cell) in (int, float) for row in value for cell in row):
            raise InputError(f"{key} must be a file, or a list of equally long rows of numbers: [[1, 0.3], [0.3, 1]].")
        numbers = np.array(value, float)
        if not np.isfinite(numbers).all():
            raise InputError(f"{key} holds a value that is not finite. Give a number in every place.")
        return pd.DataFrame(numbers, *([str(n + 1) for n in range(size)] for size in numbers.shape)), key

    @property
    def reading(self) -> list[str]:
        return [*(line for table in self.tables.values() for line in table.reading), *self.other_reading]

    @property
    def warnings(self) -> list[str]:
        return [*(warning for table in self.tables.values() for warning in table.warnings), *self.notices]
