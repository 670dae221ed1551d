"""What to say of two rows that give one firm and date different values."""

import numpy as np

from mcengine.tables.cells.kinds import Kind
from mcengine.tables.contents import quoted
from mcengine.tables.histories import keys_of
from mcengine.tables.table import Table

_COLUMNS_SEEN, _MOST_KINDS = 60, 12
_MAIN_STATEMENTS = ("A", "C", "INDL", "STD", "consolidated", "Consolidated", "合并报表")
"""CSMAR's and Compustat's marks of the usual, consolidated statement."""


def where_advice(table: Table, twins: tuple[int, int], firm: np.ndarray, day: np.ndarray, taken: list[str]) -> str:
    """A filter on the column that best tells twins apart, if one does. The columns `taken` are not tried."""
    found: list[tuple[int, int, int, str, str, str]] = []
    for name in table.names[:_COLUMNS_SEEN]:
        if name in taken or table.cell(twins[0], name) == table.cell(twins[1], name):
            continue
        codes, texts = table.spellings(name)
        is_flag = table.kind(name) == Kind.TEXT or all(text.isdigit() and len(text) < 3 for text in texts)
        if len(texts) <= _MOST_KINDS and is_flag and name not in table.headings.recognised():
            counts = np.bincount(codes)
            best, other = sorted(codes[list(twins)], key=lambda one: (texts[one] not in _MAIN_STATEMENTS, -counts[one]))
            kept = keys_of(firm[codes == best], day[codes == best])
            distinct = len(np.unique(kept))
            found.append((len(kept) - distinct, -distinct, len(found), name, texts[best], texts[other]))
    if not found:
        return ""
    *_, name, best_text, other_text = min(found)
    return (
        f"They differ in {name!r}: to keep one kind of row, set {table.setting('where', name)} = {quoted(best_text)} "
        f"(or {quoted(other_text)}). "
    )
