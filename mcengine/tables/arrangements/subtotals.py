"""Rows among the loans that only add up others, as pivot tables and printed tapes have them."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from mcengine.tables.arrangements.selection import kept_rows
from mcengine.tables.cells.grid import CellError, mask
from mcengine.tables.cells.kinds import Kind, column_kind
from mcengine.tables.cells.numbers import parse_numbers
from mcengine.tables.layout import Body
from mcengine.tables.wording import counted, listed

_SURE = r"(?:sub|grand)[- ]?totals?\b|zwischensumme|sous-total|小计|合计|总计"
_LIKELY = rf"{_SURE}|^(?:totals?|sum|summe|gesamt)\b|\b(?:totals?|ergebnis):?$"
_A_FIRM = re.compile(r"\b(?:s\.?[ae]|inc|ltd|plc|llc|ag|nv|corp|co)\.?$", re.IGNORECASE)
_COLUMNS_SEEN, _GROUPS_SEEN = 6, 50


def without_subtotals(body: Body, amounts: int) -> Body:
    """`amounts` is the place of the column that is summed. Total is a firm too, so that word alone is not enough."""
    labels = _labelled_as_sums(body)
    if not labels:
        return body
    column = body.columns[amounts]
    try:
        values = column.stored if column.is_typed else parse_numbers(column.text, None, lambda _: ".", ()).values
    except CellError:
        return body
    assert values is not None
    rows = sorted(labels)
    is_loan = np.ones(len(values), bool)
    is_loan[rows] = False
    sums, counts = np.nancumsum(np.where(is_loan, values, 0))[rows], np.cumsum(is_loan)[rows]
    marks = np.array([[0, *sums, np.nansum(values[is_loan])], [0, *counts, is_loan.sum()]])
    summed = np.zeros(len(rows), int)
    for number, row in enumerate(rows):
        # A sum closes the groups above it, or heads the one below.
        others = [0, *range(max(number - _GROUPS_SEEN, 0) + 1, number + 1), number + 2, -1]
        amount, loans = np.abs(marks[:, others] - marks[:, [number + 1]])
        summed[number] = loans[np.isclose(amount, values[row], rtol=1e-4, atol=0)].max(initial=0)
    fewest = 1 if (summed > 1).any() else 2
    found = [row for row, n in zip(rows, summed, strict=True) if n >= fewest or re.search(_SURE, labels[row], re.I)]
    if not found:
        return body
    shown = listed([f"{labels[row]!r} in row {body.rows[row]:,}" for row in found])
    return replace(
        kept_rows(body, np.delete(np.arange(len(values)), found)),
        warnings=[*body.warnings, f"sums of other rows are left out, in {counted(len(found), 'row')}: {shown}."],
        left_out=body.left_out + Counter({"as totals": len(found)}),
        is_revised=True,
    )


def _labelled_as_sums(body: Body) -> dict[int, str]:
    labels: dict[int, str] = {}
    for column in body.columns[:_COLUMNS_SEEN]:
        if not column.is_typed and column_kind(column) != Kind.DATE:
            text = column.text
            rows = np.flatnonzero(mask(pc.match_substring_regex(text, _LIKELY, ignore_case=True)))
            labels |= dict(zip(rows.tolist(), text.take(rows).to_pylist(), strict=True))
    return {row: label for row, label in labels.items() if not _A_FIRM.search(label)}
