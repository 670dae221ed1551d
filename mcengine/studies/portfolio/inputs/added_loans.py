"""The loans that stresses add. They follow the holdings' own rows, so the other firms keep their random numbers."""

import difflib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mcengine.errors import InputError
from mcengine.studies.portfolio.inputs.files import Inputs
from mcengine.studies.portfolio.scenario import Scenario
from mcengine.tables import Table, open_table
from mcengine.tables.names import Known
from mcengine.tables.parts.extension import Extended
from mcengine.tables.wording import counted


class AddedLoans:
    def __init__(self, scenario: Scenario, table: Table, inputs: Inputs, known: Known) -> None:
        self.own_rows = count = len(table)
        self.rows: dict[str, slice] = {}
        """By stress."""
        self.sources: dict[str, Any] = {}
        """By stress, as a store keeps them. Loans that are written in the scenario need none."""
        tables: dict[str, tuple[Table, slice]] = {}
        for label, stress in scenario.stresses.items():
            if stress.add is None:
                continue
            key, written = f"stresses.{label}.add", _written(stress.add)
            added = open_table(stress.add if written is None else written, key, inputs.folder, known)
            _check(table, added, inputs)
            inputs.notices += _misspelt(table, added)
            identity = f"{added.checksum} {added.source.where} {added.source.sheet}"
            if identity not in tables:
                tables[identity], count = (added, slice(count, count + len(added))), count + len(added)
            self.rows[label], inputs.checksums[key] = tables[identity][1], added.checksum
            inputs.other_reading.append(
                f"{key}: {counted(len(added), 'loan')} beyond the base, which the count of the holdings includes."
            )
            if written is None:
                self.sources[label] = added.resolved
        self.table = Extended(table, [added for added, _ in tables.values()]) if tables else table

    def held(self, label: str | None = None) -> np.ndarray:
        """By row: whether a stress, or else the base, has the loan."""
        held = np.arange(len(self.table)) < self.own_rows
        held[self.rows.get(label or "", slice(0))] = True
        return held


def _written(value: Any) -> pd.DataFrame | None:
    """One loan or several, given as tables of the scenario."""
    rows = [value] if isinstance(value, Mapping) and "file" not in value else value
    is_written = isinstance(rows, list) and all(isinstance(row, Mapping) for row in rows)
    if is_written and not (rows and all(rows)):
        raise InputError('add holds no loan. Write one like {firm = "Elm", exposure = 50, lgd = 0.4, pd = 0.01}.')
    return pd.DataFrame(rows) if is_written else None


def _check(table: Table, added: Table, inputs: Inputs) -> None:
    if not len(added) or not (added.headings.candidates("exposure") or added.column(table.require("exposure"))):
        raise added.lacks("exposure", ", or give the loans a key exposure")
    if added.headings.candidates("firm") and not table.headings.candidates("firm"):
        raise InputError(
            f"{added.key} names a firm, and {table.name} has no column of firms. Name them in both, or in neither."
        )
    for setting in ("percent", "scale"):
        if setting in added.source.model_fields_set:
            raise InputError(
                f"{added.key}.{setting}: added loans take the settings of the holdings. Leave it out, and write them "
                "in the holdings' units."
            )
        if setting in table.source.model_fields_set:
            inputs.notices.append(f"holdings.{setting} applies to the loans of {added.key} too.")
    for ours, rival in (("lgd", "recovery"), ("recovery", "lgd")):
        if added.headings.candidates(ours) and table.headings.candidates(rival) and not table.headings.candidates(ours):
            raise InputError(f"{added.key} gives {ours}, and {table.name} gives {rival}. Give the added loans {rival}.")


def _misspelt(table: Table, added: Table) -> Iterator[str]:
    """A column that the added loans lack is blank for them, so a slip in a heading would pass unseen."""
    lacking = {name.casefold(): name for name in table.names if not added.column(name)}
    recognised = added.headings.recognised()
    for name in (name for name in added.names if name not in recognised and not table.column(name)):
        for near in difflib.get_close_matches(name.casefold(), lacking, n=1):
            yield f"{added.key} has {name!r}, which is no column of {table.name}. Did you mean {lacking[near]!r}?"
