"""A table of values by firm and date, whether long, wide, or about one firm."""

import copy
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from functools import cached_property

import numpy as np

from mcengine.errors import InputError
from mcengine.tables.cells.dates import is_run_together
from mcengine.tables.cells.kinds import Kind, is_heading_date
from mcengine.tables.conflicting_rows import where_advice
from mcengine.tables.firms import in_order, same_label, same_letters
from mcengine.tables.histories import UNDATED, History, keys_of
from mcengine.tables.names import NEUTRAL, folded, stem
from mcengine.tables.table import Table
from mcengine.tables.wording import agreeing, counted, listed

Reader = Callable[[str], np.ndarray]

_LONGEST_TICKER = 4
_MOST_REMARKS = 10_000
_OTHER_EVENT = re.compile(r"matur|expir|issue|ipo|found|incorp|list|added|redemption|coupon|fällig|到期|上市|成立")


class Panel:
    """`subjects` are our names for what the table is read for.

    With no column for any of them, each column is a firm. Rates are by firm in that way only through `as_wide`.
    """

    def __init__(self, table: Table, subjects: Collection[str]) -> None:
        self.table, self._subjects = table, subjects
        self.date_column = self._find_dates()
        self.firm_column = self._find_firms()

    @cached_property
    def days(self) -> np.ndarray:
        return self.table.dates(self.date_column) if self.date_column else np.full(len(self.table), UNDATED)

    def with_firms_in(self, name: str) -> "Panel":
        other = copy.copy(self)
        for derived in ("_firm_of", "_value_columns"):
            vars(other).pop(derived, None)
        other.firm_column = self.table.use(name, "firm")
        return other

    def as_wide(self) -> "Panel":
        other = copy.copy(self)
        vars(other).pop("_firm_of", None)
        other.is_wide = True
        self.table.is_revised |= not self.is_wide
        return other

    def _find_dates(self) -> str | None:
        table = self.table
        name = table.find("date")
        if name and ("date" in table.headings.mapped or not table.headings.is_spelled(name, ["year"])):
            return name
        dated = [name for name in table.names[:50] if table.kind(name) == Kind.DATE or self._is_compact_dates(name)]
        taken = table.headings.mapped.values()
        others = [one for one in dated if one in taken or _OTHER_EVENT.search(one.casefold())]
        dated = [one for one in dated if one not in others]
        table.is_revised |= bool(others) and not (name or dated)
        if name:
            if dated and name not in dated:
                table.warn(
                    f"each row is dated 31 December of its {name!r}. If {dated[0]!r} holds its date, "
                    f"set {table.key}.columns.date = {dated[0]!r}."
                )
            return name
        if len(dated) > 1:
            raise table.lacks("date", f", such as {' or '.join(map(repr, dated[:4]))}")
        return table.use(dated[0], "date") if dated else None

    def _is_compact_dates(self, name: str) -> bool:
        table = self.table
        cells = table.glance(name) if name == table.names[0] else []
        if cells and all(len(cell) == 8 and is_heading_date(cell) for cell in cells):
            return True
        return len(cells) > 2 and all(map(is_run_together, cells)) and name not in table.headings.recognised()

    def firm_columns(self) -> list[str]:
        """Every column that could name the firms, best first."""
        names = [name for name in self.table.headings.candidates("firm") if name != self.date_column]
        return [name for name in names if "firm" in self.table.headings.mapped or self.names_firms(name)]

    def names_firms(self, name: str) -> bool:
        """ID and CODE are tickers too. Over a run of dates, such a column holds a firm's values."""
        if not self.table.glance(name):
            return name == self.table.headings.candidates("firm")[-1]
        if len(folded(name)) > _LONGEST_TICKER or name == "firm" or not self.table.is_numeric(name):
            return True
        return len(set(self.table.glance(name))) < 3 or self._dates_repeat()

    def _dates_repeat(self) -> bool:
        return not self.date_column or self.table.has_repeats(self.date_column)

    def _find_firms(self) -> str | None:
        table = self.table
        names = self.firm_columns()
        if names and names[0] == table.headings.candidates("firm")[0]:
            return table.find("firm")
        unnamed = (name for name in table.names[:3] if not table.headings.written[name] and name != self.date_column)
        is_long = not any(table.headings.written.values()) and len(table.names) == 3 and self._dates_repeat()
        names = names or [name for name in unnamed if table.kind(name) == Kind.TEXT or is_long]
        return table.use(names[0], "firm") if names else None

    @cached_property
    def _value_columns(self) -> list[str]:
        table, labels = self.table, (self.date_column, self.firm_column)
        names = [name for name in table.names if name not in labels and table.kind(name) in (Kind.NUMBER, Kind.BLANK)]
        # pandas and R write row numbers under a blank heading, and notes in a margin have none either.
        headed = [name for name in names if table.headings.written[name] and not name.startswith("Unnamed: ")]
        return headed or names

    @cached_property
    def is_wide(self) -> bool:
        is_one_row = len(self.table) == 1 and len(self._value_columns) > 1
        if self.firm_column or not (self.date_column or is_one_row) or self._only_value or "rate" in self._subjects:
            return False
        headings = self.table.headings
        if headings.mapped.keys() & set(self._subjects):
            return False
        if not any(headings.candidates(subject) for subject in self._subjects):
            return True
        # E, F, LT and ME are names of quantities, and tickers.
        names = set(self._value_columns)
        recognised = headings.recognised() & names - set(headings.candidates("firm"))
        are_tickers = all(name == name.upper() for name in names) and all(len(name) <= 3 for name in recognised)
        return are_tickers and "PRC" not in recognised and 2 * len(recognised) <= len(names)

    @cached_property
    def _only_value(self) -> str | None:
        """The one column of numbers, if its heading says nothing."""
        names = self._value_columns
        return names[0] if len(names) == 1 and stem(self.table.headings.written[names[0]]) in NEUTRAL else None

    def find(self, ours: str) -> str | None:
        """The column of a quantity, in a table that is not wide."""
        if self.is_wide:
            return None
        is_subject = ours == next(iter(self._subjects))
        return self.table.find(ours) or (
            self.table.use(self._only_value, ours) if is_subject and self._only_value else None
        )

    @property
    def value_headings(self) -> list[str]:
        return [self.table.headings.written[name] or name for name in self._value_columns]

    def only_series(self) -> str | None:
        return self._value_columns[0] if len(self._value_columns) == 1 else None

    @cached_property
    def _firm_of(self) -> tuple[np.ndarray, list[str]]:
        """The firm of each row (of each column, if wide) as a place among the sorted names; -1 for a blank."""
        if self.is_wide:
            names = self.value_headings
            codes = np.arange(len(names))
        elif self.firm_column:
            codes, names = self.table.labels(self.firm_column, exact=True)
            names = self._with_one_spelling(codes, self._without_remarks(codes, names))
        else:
            return np.zeros(len(self.table), np.int32), []
        firms = in_order(list(set(names) - {""}))
        places = {name: place for place, name in enumerate(firms)}
        return np.array([places.get(name, -1) for name in names], np.int32)[codes], firms

    def _without_remarks(self, codes: np.ndarray, names: list[str]) -> list[str]:
        """A line such as "Page 2" stands in the column of firms, with no date and nothing beside it."""
        table, undated = self.table, np.flatnonzero(np.isnat(self.days))
        if not undated.size:
            return names
        dated = np.bincount(np.delete(codes, undated), minlength=len(names)) > 0
        lone = undated[~dated[codes[undated]]][:_MOST_REMARKS]
        remarks = {names[codes[row]] for row in lone} - {
            names[codes[row]] for row in lone if any(table.cell(row, name) for name in self._value_columns)
        }
        if remarks - {""}:
            table.warn(f"rows with no date and no value are not taken as firms: {listed(sorted(remarks - {''}))}.")
        return ["" if name in remarks else name for name in names]

    def _with_one_spelling(self, codes: np.ndarray, names: list[str]) -> list[str]:
        """AIG and aig are one firm, unless both have a row on some date."""
        groups = defaultdict(list)
        for code, name in enumerate(names):
            groups[same_label(same_letters(name))].append(code)
        names = list(names)
        for group in (group for group in groups.values() if len(group) > 1):
            days = [np.unique(self.days[codes == code]) for code in group]
            spellings = [names[code] for code in group]
            if len(np.unique(np.concatenate(days))) < sum(map(len, days)):
                self.table.warn(f"{listed(spellings)} share dates, so they are taken as different firms.")
                continue
            usual = names[group[int(np.argmax([len(one) for one in days]))]]
            self.table.is_revised |= len(set(map(same_letters, spellings))) > 1
            self.table.warn(f"{listed(spellings)} are taken as one firm, {usual}.")
            for code in group:
                names[code] = usual
        return names

    @property
    def firms(self) -> list[str]:
        """Empty where the table names none."""
        return self._firm_of[1]

    @property
    def firm_of_row(self) -> np.ndarray:
        """In a table that is not wide: places among `firms`, and -1 for a blank."""
        return self._firm_of[0]

    def number_rows(self) -> None:
        """Make each row a firm."""
        self._firm_of = np.arange(len(self.table)), [str(number + 1) for number in range(len(self.table))]

    def history(self, name: str, values: np.ndarray, shared: bool = False) -> History:
        """From one value a row. `shared` ignores the firms."""
        firm = np.zeros(len(values), np.int32) if shared else self._firm_of[0]
        return self._history(firm, self.days, values, [name])

    def wide_history(self, ours: str, read: Reader) -> History:
        names = self._value_columns
        if not names:
            raise self.table.lacks(next(iter(self._subjects)))
        self.table.use_all(names, ours)
        values = np.concatenate([read(name) for name in names])
        columns = agreeing(len(names), "1 column", f"each of {len(names):,} columns")
        self.table.notes.append(f"{columns} is a firm's {ours} ({listed(names, 3)}){self.table.unit_used(names[0])}")
        if unused := [name for name in self.table.names if name not in {*names, self.date_column}]:
            self.table.warn(f"columns that are unnamed or not numbers are not taken as firms: {listed(unused)}.")
        return self._history(
            np.repeat(self._firm_of[0], len(self.table)), np.tile(self.days, len(names)), values, names
        )

    def _history(self, firm: np.ndarray, day: np.ndarray, values: np.ndarray, names: Sequence[str]) -> History:
        present = ~np.isnan(values)
        if not present.any():
            raise InputError(
                f"{self.table.name} has no values under {listed(names, 3)}. "
                f"Fill them in, or choose another column in {self.table.key}.columns."
            )
        if not present.all():
            missing = (~present).sum()
            self.table.notes.append(
                f"{missing:,} of {counted(len(values), 'value')} {agreeing(missing, 'is', 'are')} missing"
                + (f" under {names[0]!r}" if len(names) == 1 else "")
            )
        for lost, what in ((present & np.isnat(day), "date"), (present & (firm < 0), "firm")):
            self._set_aside(np.flatnonzero(lost), what, present.sum())
            present &= ~lost
        cells = slice(None) if present.all() else np.flatnonzero(present)
        if (order := _order_of(firm[cells], day[cells])) is None:
            return History(firm[cells], day[cells], values[cells])
        cells = order if isinstance(cells, slice) else cells[order]
        firm, day = firm[cells], day[cells]
        again = np.flatnonzero((firm[1:] == firm[:-1]) & (day[1:] == day[:-1])) + 1
        history = History(firm, day, values[cells])
        return history.take(self._without_duplicates(cells, again, values, names)) if again.size else history

    def describe(self) -> None:
        """Put the numbers of rows and firms, and the range of dates, in the table's `reading`."""
        table, days = self.table, self.days
        counts = {"row": len(table), "firm": len(self.firms)}
        table.facts |= {noun: counted(count, noun) for noun, count in counts.items() if count}
        if self.date_column and not np.isnat(first := np.fmin.reduce(days)):
            table.facts["dates"] = " to ".join(dict.fromkeys(map(str, (first, np.fmax.reduce(days)))))

    def _set_aside(self, cells: np.ndarray, what: str, among: int) -> None:
        if not cells.size:
            return
        first = int(cells[0] % len(self.table))
        if 2 * len(cells) >= among > 2 or len(cells) == among:
            others = len(cells) - 1
            more = f", as {agreeing(others, 'has', 'have')} {others:,} more" if others else ""
            raise InputError(
                f"{self.table.where(first)} has a value but no {what}{more}. Fill in the "
                f"{what} on every row, or choose another column with {self.table.key}.columns.{what}."
            )
        self.table.left_out[f"with no {what}"] = len(np.unique(cells % len(self.table)))
        self.table.warn(
            f"{counted(len(cells), 'value has', 'values have')} no {what}, and {agreeing(len(cells), 'is', 'are')} "
            f"left out. The first is in {self.table.place(first)}."
        )

    def _without_duplicates(
        self, cells: np.ndarray, again: np.ndarray, values: np.ndarray, names: Sequence[str]
    ) -> np.ndarray:
        """The places among `cells` that are kept. Those in `again` have the firm and day of the one before."""
        conflicts = again[~np.isclose(values[cells[again]], values[cells[again - 1]], rtol=1e-12, atol=0)]
        keep, first = self.table.source.duplicates, self.table.place(cells[again[0]] % len(self.table))
        if conflicts.size and keep is None:
            raise self._conflict(cells[conflicts[0] - 1], cells[conflicts[0]], names)
        fate = f"the {keep} of each is kept" if conflicts.size else "they agree, so each counts once"
        self.table.left_out["as duplicates"] = len(np.unique(cells[again] % len(self.table)))
        duplicates = counted(len(again), "row is a duplicate", "rows are duplicates")
        self.table.warn(f"{duplicates} of a firm and date, first {first}; {fate}.")
        return np.delete(np.arange(len(cells)), again - 1 if keep == "last" else again)

    def _conflict(self, one: int, other: int, names: Sequence[str]) -> InputError:
        table = self.table
        (column, row), (other_column, other_row) = divmod(one, len(table)), divmod(other, len(table))
        firm = [table.cell(row, self.firm_column)] if self.firm_column else []
        subject = " on ".join([*firm, str(self.days[row])] if self.date_column else firm) or "one quantity"
        unnamed = [what for what, name in (("firm", self.firm_column), ("date", self.date_column)) if not name]
        hint = "".join(f" If a column tells the {what}, name it in {table.key}.columns.{what}." for what in unnamed)
        firm_codes = np.zeros(len(table), int) if self.is_wide else self._firm_of[0]
        taken = [*names, self.firm_column or "", self.date_column or ""]
        advice = where_advice(table, (row, other_row), firm_codes, self.days, taken)
        return InputError(
            f"{table.where(row, names[column])} has {table.cell(row, names[column])}, and "
            f"{table.place(other_row, names[other_column])} has {table.cell(other_row, names[other_column])}: "
            f"conflicting duplicates for {subject}. {advice}{'Or delete' if advice else 'Delete'} one, or set "
            f'{table.key}.duplicates = "first" or "last".{hint}'
        )


def _order_of(firm: np.ndarray, day: np.ndarray) -> np.ndarray | None:
    """By firm and then day; or None if the rows are in that order, and none repeats."""
    keys = keys_of(firm, day)
    return np.argsort(keys, kind="stable") if (keys[1:] <= keys[:-1]).any() else None
