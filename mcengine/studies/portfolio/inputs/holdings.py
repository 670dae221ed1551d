"""The table of loans. Several loans may go to one firm, and must then agree on all that belongs to the firm."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mcengine.errors import InputError, suggest
from mcengine.tables import Table
from mcengine.tables.cells.grid import cell_text
from mcengine.tables.names import FIRM, spellings

MAX_LOANS = 5_000_000
_LARGEST_MONEY = 1e60

KNOWN = {
    "firm": (
        *spellings("obligor id, borrower id, counterparty id, customer id, obligor, borrower, counterparty"),
        *FIRM,
    ),
    "exposure": spellings("ead, exposure at default, notional, face value, face, principal, par, balance, amount"),
    "lgd": spellings("loss given default, lgd mean, mean lgd"),
    "recovery": spellings("recovery rate, recovery mean"),
    "lgd_deviation": spellings(
        "lgd std, lgd sd, lgd stdev, lgd volatility, recovery deviation, recovery std, recovery sd"
    ),
    "pd": spellings("probability of default, default probability, default prob, pd 1y, edf"),
    "rating": spellings("credit rating, grade, rating grade"),
    "sector": spellings("industry"),
    "asset_correlation": spellings("rho, r2, rsq, r squared"),
    "coupon": spellings("coupon rate"),
    "maturity": spellings("years to maturity, tenor, term"),
    "model": (),
    "asset": spellings("assets, asset value"),
    "debt": spellings("liabilities, default point"),
    "volatility": spellings("asset volatility, asset vol, sigma"),
    "drift": spellings("expected return, mu"),
    "rate": spellings("risk free rate"),
    "debt_maturity": (),
    "jump_loading": (),
}
_IN_PERCENT = "Correct it, or if the table is in percent, set holdings.percent = true"


class Holdings:
    """Arrays "by row" follow the table. Arrays over loans are sorted by firm, and firms come in the table's order."""

    def __init__(self, table: Table, factors: Sequence[str] = ()) -> None:
        if not 0 < len(table) <= MAX_LOANS:
            raise InputError(f"{table.name} has {len(table):,} loans. Give from 1 to {MAX_LOANS:,}.")
        self.table, self._loadings = table, {table.column(name) for name in factors}
        self._firm_header = self.find("firm")
        names = table.text(self._firm_header) if self._firm_header else np.arange(1, len(table) + 1).astype(str)
        self.refuse(names == "", self._firm_header, "every loan needs a firm. Fill it in")
        self.firm_of_row, firms = pd.factorize(names)
        self.firms: list[str] = np.asarray(firms).tolist()
        self.order = np.argsort(self.firm_of_row, kind="stable")
        self.first = np.append(0, np.cumsum(np.bincount(self.firm_of_row)))
        self.row_of_firm = self.order[self.first[:-1]]
        header = table.require("exposure")
        exposure = table.money(header)
        self.refuse(~(exposure >= 0), header, "an exposure must be 0 or more. Correct it, or delete the row")
        self.refuse(exposure > _LARGEST_MONEY, header, f"the limit is {_LARGEST_MONEY:g}. Use a larger unit of money")
        self.exposure = exposure[self.order]

    def find(self, ours: str) -> str | None:
        """The column for one of our names. A factor may be called "sector" or "rate", and is then only a factor."""
        candidates = self.table.headings.candidates(ours)
        return None if candidates and candidates[0] in self._loadings else self.table.find(ours)

    def is_loading(self, header: str) -> bool:
        return header in self._loadings

    def has_every(self, *ours: str) -> bool:
        """Whether the table has a column for one of these names, and the first such column has no blank."""
        header = next(filter(None, map(self.find, ours)), None)
        return header is not None and not np.isnan(self.table.fractions(header)).any()

    def refuse(self, bad: np.ndarray, header: str | None, rule: str) -> None:
        """Raise for the first row that is bad."""
        if bad.any():
            row, more = int(bad.argmax()), f" {bad.sum() - 1:,} more rows have this fault." if bad.sum() > 1 else ""
            found = f" is {self.table.cell(row, header) or 'blank'}" if header else ""
            raise InputError(f"{self.table.where(row, header)}{found}: {rule}{'' if rule[-1] in '.?' else '.'}{more}")

    def refuse_firms(self, bad: np.ndarray, header: str | None, rule: Callable[[int], str]) -> None:
        """The same over firms, with the rule worded for the first bad one."""
        if bad.any():
            rows = np.zeros(len(self.table), bool)
            rows[self.row_of_firm[bad]] = True
            self.refuse(rows, header, rule(int(bad.argmax())))

    def header(self, name: str, key: str) -> str:
        """The column that the scenario names under `key`, by its heading or by our name for it."""
        if found := self.table.column(name) or (name in KNOWN and self.find(name)):
            return found
        raise InputError(f"{key}: {name!r} is not a column of {self.table.name}. {suggest(name, self.table.names)}")

    def fractions(self, header: str | None, what: str) -> np.ndarray:
        """By row, with NaN for a blank."""
        if header is None:
            return np.full(len(self.table), np.nan)
        values = self.table.fractions(header)
        self.refuse(values < 0, header, f"{what} must lie from 0 to 1. Correct it")
        self.refuse(values > 1, header, f"{what} must lie from 0 to 1. {_IN_PERCENT}")
        return values

    def of_firms(self, values: np.ndarray, header: str | None) -> np.ndarray:
        """One value a firm. A blank takes the value of the firm's other loans."""
        if len(self.firms) == len(values):
            return values
        given = np.flatnonzero(values != "" if values.dtype == object else ~np.isnan(values))
        source = self.row_of_firm.copy()
        firms, first = np.unique(self.firm_of_row[given], return_index=True)
        source[firms] = given[first]
        rival = source[self.firm_of_row]
        if len(differing := given[values[given] != values[rival[given]]]):
            row, other = differing[0], rival[differing[0]]
            assert header is not None
            raise InputError(
                f"{self.table.where(row, header)} is {self.table.cell(row, header)}, but row {self.table.row(other):,} "
                f"gives {self.table.cell(other, header)} for the same firm, {self.firms[self.firm_of_row[row]]!r}. "
                "Loans to one firm default together: give them one value, or name the firms apart."
            )
        return values[source]

    def firm_text(self, header: str | None) -> np.ndarray:
        return self.of_firms(self.table.text(header), header) if header else np.full(len(self.firms), "", object)

    def lgd(self, fallback: float | None, fallback_deviation: float | None) -> tuple[np.ndarray, np.ndarray]:
        """Each loan's mean and standard deviation."""
        header = self.find("lgd")
        mean = self.fractions(header, "an LGD")
        if header is None and (header := self.find("recovery")):
            mean = 1 - self.fractions(header, "a recovery rate")
        if fallback is not None:
            mean = np.where(np.isnan(mean), fallback, mean)
        elif header is None:
            raise self.table.lacks("lgd", ", or give one for all loans with lgd = 0.45")
        self.refuse(np.isnan(mean), header, "every loan needs an LGD. Fill it in, or give lgd = 0.45 for the blanks")
        header = self.find("lgd_deviation")
        deviation = self.fractions(header, "the deviation of an LGD")
        deviation = np.where(np.isnan(deviation), np.where(mean % 1 > 0, fallback_deviation or 0.0, 0.0), deviation)
        if (wide := (deviation > 0) & (deviation**2 >= mean * (1 - mean) * (1 - 1e-6))).any():
            row = wide.argmax()
            limit = np.sqrt(mean[row] * (1 - mean[row]))
            rule = f"an LGD of mean {mean[row]:g} needs a deviation below {limit:.4g}, not {deviation[row]:g}"
            self.refuse(wide, header, f"{rule}. Lower lgd_deviation")
        # A narrower law differs from its mean by less than a table of quantiles can tell.
        return mean[self.order], np.where(deviation > 1e-6, deviation, 0.0)[self.order]

    def selected(self, where: Mapping[str, Sequence[Any]], key: str) -> np.ndarray:
        """The loans that have one of the listed values in every one of the columns."""
        chosen = np.ones(len(self.table), bool)
        for name, wanted in where.items():
            texts = self.table.text(self.header(name, key))
            labels = {value if isinstance(value, str) else cell_text(value) for value in wanted}
            for label in sorted(labels - set(texts)):
                raise InputError(
                    f"{key}.{name} = {label!r}: no loan has that value. {suggest(label, pd.unique(texts))}"
                )
            chosen &= pd.Series(texts).isin(labels).to_numpy()
        if not chosen.any():
            raise InputError(f"{key} = {dict(where)}: no loan meets all of it. Leave a column out.")
        return chosen[self.order]
