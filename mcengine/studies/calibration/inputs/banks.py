"""The inputs of Duan and Wang's method, from whichever columns a balance sheet has."""

from collections.abc import Callable

import numpy as np

from mcengine.errors import InputError
from mcengine.studies.calibration.inputs import quantities
from mcengine.studies.calibration.inputs.columns import LIABILITIES
from mcengine.studies.calibration.scenario import Scenario
from mcengine.tables.histories import History
from mcengine.tables.panels import Panel
from mcengine.tables.wording import agreeing, counted

BANK_DEBT = "short_long_debt"
"""The input that stands for `debt` in that method."""
_PARTS = ("short_term_debt", "long_term_debt")
# Published figures are rounded, so the parts can exceed their total by this share.
_ROUNDING = 1e-4


def bank_inputs(
    panel: Panel, scenario: Scenario, daily: Callable[[History], np.ndarray], debt: np.ndarray, book: np.ndarray | None
) -> dict[str, np.ndarray]:
    """On the market's rows. `debt` is the study's default point, and `book` the book equity of another table."""
    table, columns = panel.table, _columns(panel, has_book=book is not None)
    items = _whole_sheets(panel, columns, daily) | ({} if book is None else {"book_equity": book})
    liabilities = items.get("debt")
    if liabilities is None and {"total_assets", "book_equity"} <= items.keys():
        liabilities = items["total_assets"] - items["book_equity"]
    borrowed, other = debt, items.get("other_liabilities")
    if _PARTS[0] in items:
        short, long = (items[name] for name in _PARTS)
        share = quantities.long_term_share(scenario)
        borrowed, debt = short + long, short + share * long
        table.notes.append(f"the debt of mle_duan_wang is short-term debt plus {share:g} of long-term debt")
    elif liabilities is not None and ("debt" in items or not panel.find("debt")):
        borrowed = debt = liabilities - items["other_liabilities"]
        table.notes.append("the debt of mle_duan_wang is all liabilities but the other ones")
    if other is None:
        assert liabilities is not None
        other = liabilities - borrowed
        other[np.abs(other) <= _ROUNDING * liabilities] = 0
        whole = repr(columns["debt"]) if "debt" in columns else "total assets less book equity,"
        table.notes.append(f"other liabilities are {whole} less short-term and long-term debt")
    if not (other > 0).any():
        table.warn("there are no other liabilities beside the debt, so mle_duan_wang has no share of them to find.")
    total = items.get("total_assets")
    if total is None:
        total = borrowed + other + items["book_equity"]
        table.notes.append("total assets are liabilities plus book equity")
    # The estimator sees only a share of the long-term debt. A total of 0 tells it that the whole is not covered.
    total = np.where(total * (1 + _ROUNDING) < borrowed + other, 0.0, total)
    return {BANK_DEBT: debt, "other_liabilities": other, "total_assets": total}


def _columns(panel: Panel, has_book: bool) -> dict[str, str]:
    """Those that are needed, by our names. `debt` stands for total liabilities."""
    table = panel.table
    if panel.is_wide:
        raise InputError(
            f"mle_duan_wang needs several items of each balance sheet, and {table.name} has a column for each firm. "
            "Give debt with firm, date, short_term_debt, long_term_debt, liabilities and total_assets, or use "
            "mle_adjusted."
        )
    found = {ours: name for ours in (*_PARTS, "other_liabilities", "total_assets") if (name := panel.find(ours))}
    if lacking := [ours for ours in _PARTS if ours not in found]:
        if "other_liabilities" not in found:
            raise table.lacks(lacking[0], ", which mle_duan_wang needs; or use mle_adjusted")
        found = {ours: name for ours, name in found.items() if ours not in _PARTS}
    if lacking or "other_liabilities" not in found:
        is_named = not lacking and "debt" in table.headings.mapped
        totals = (
            one for one in table.headings.candidates("debt") if is_named or table.headings.is_spelled(one, LIABILITIES)
        )
        if name := next(totals, None):
            found["debt"] = name
            table.use_all([name], "debt")
    knows_other = bool(found.keys() & {"other_liabilities", "debt"})
    needs_book = not knows_other or "total_assets" not in found or bool(lacking and not panel.find("debt"))
    if needs_book and not has_book and (name := panel.find("book_equity")):
        found["book_equity"], has_book = name, True
    if not knows_other and not (has_book and "total_assets" in found):
        raise table.lacks("other_liabilities", ", or give total liabilities: mle_duan_wang needs one of them")
    if "total_assets" not in found and not has_book:
        raise table.lacks("total_assets", ", or give book_equity: mle_duan_wang needs one of them")
    return found


def _whole_sheets(
    panel: Panel, columns: dict[str, str], daily: Callable[[History], np.ndarray]
) -> dict[str, np.ndarray]:
    """Items of different dates do not add up, so a balance sheet counts only if it has them all."""
    table = panel.table
    values = np.array([table.money(name) for name in columns.values()])
    blank = np.isnan(values)
    for name, is_empty in zip(columns.values(), blank.all(axis=1), strict=True):
        if is_empty:
            raise InputError(f"{table.name} has no values under {name!r}, which mle_duan_wang needs. Fill them in.")
    if (partial := np.flatnonzero(blank.any(axis=0) & ~blank.all(axis=0))).size:
        table.warn(
            f"{counted(len(partial), 'row lacks', 'rows lack')} an item that mle_duan_wang needs, so the balance sheet "
            f"before {agreeing(len(partial), 'it', 'them')} stays in force. The first is {table.place(partial[0])}. "
            "Write 0 where there is none."
        )
        values[:, partial] = np.nan
    return {ours: daily(panel.history(name, row)) for (ours, name), row in zip(columns.items(), values, strict=True)}
