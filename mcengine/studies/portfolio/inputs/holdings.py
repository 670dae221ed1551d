"""The table of loans. Several loans may go to one firm, and must then agree on all that belongs to the firm."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mcengine.errors import InputError, suggest
from mcengine.studies.portfolio.inputs import identity
from mcengine.tables import Table
from mcengine.tables.cells.grid import cell_text
from mcengine.tables.contents import quoted
from mcengine.tables.firms import match_firms, place_of_label
from mcengine.tables.names import spellings
from mcengine.tables.percents import largest
from mcengine.tables.table import AS_A_FRACTION
from mcengine.tables.wording import counted, listed

MAX_LOANS = 5_000_000
_LARGEST_MONEY = 1e60
_STRAY_MARKS = ".,;: "  # not + or -, which tell ratings apart
_TIME_LEFT = spellings("maturity, remaining maturity, residual maturity, effective maturity, remaining term")
_UNITS = ("", "years", "yrs", "in years", "months", "in months", "days", "in days")
LOAN_CODES = spellings("loan id, loan number, loan no, facility id, contract id, exposure id, account id")
_SNAPSHOTS = spellings(
    "as of, as of date, report date, reporting date, snapshot date, position date, valuation date, reference date, "
    "cut off date, period end, month end, stichtag"
)

KNOWN = {
    "firm": identity.SPELLINGS,
    "exposure": spellings(
        "ead, exposure at default, notional, face value, face, principal, par, balance, amount, exposure amount, "
        "ead amount, par value, par amount, face amount, nominal, notional amount, notional value, current balance, "
        "outstanding balance, outstanding amount, outstanding principal, principal balance, outstanding, loan balance, "
        "loan amount, market value"
    ),
    "lgd": spellings("loss given default, lgd mean, mean lgd"),
    "recovery": spellings("recovery rate, recovery mean, expected recovery, expected recovery rate"),
    "lgd_deviation": spellings(
        "lgd std, lgd sd, lgd stdev, lgd volatility, recovery deviation, recovery std, recovery sd"
    ),
    "pd": spellings("probability of default, default probability, default prob, pd 1y, edf"),
    "rating": spellings(
        "credit rating, grade, rating grade, issuer rating, obligor rating, current rating, internal rating, "
        "risk rating, composite rating, s&p rating, rating s&p, s&p, moody's rating, rating moody's, moody's, "
        "fitch rating, rating fitch, fitch"
    ),
    "sector": spellings("industry"),
    "asset_correlation": spellings("rho, r2, rsq, r squared"),
    "coupon": spellings("coupon rate"),
    "maturity": (
        *spellings("years to maturity, months to maturity, days to maturity, time to maturity"),
        *(f"{words} {unit}" for words in _TIME_LEFT for unit in _UNITS),
        *spellings("maturity date, maturity year, final maturity, expiry date, end date"),
        *spellings("mat date, maturity dt, final maturity date, expiration date, redemption date"),
        *(f"{words} {unit}" for words in ("tenor", "term") for unit in _UNITS),
    ),
    "model": (),
    "asset": spellings("assets, asset value"),
    "debt": spellings("liabilities, default point"),
    "volatility": spellings("asset volatility, asset vol, sigma"),
    "drift": spellings("expected return, mu"),
    "rate": spellings("risk free rate"),
    "debt_maturity": (),
    "jump_loading": (),
}


class Holdings:
    """Arrays "by row" follow the table. Arrays over loans are sorted by firm, and firms come in the table's order."""

    def __init__(
        self, table: Table, factors: Sequence[str] = (), named: Sequence[str] = (), offered: Sequence[str] = ()
    ) -> None:
        """`named` are columns that the scenario has a use for, and `offered` the firms of another input."""
        if not 0 < len(table) <= MAX_LOANS:
            raise InputError(f"{table.name} has {len(table):,} loans. Give from 1 to {MAX_LOANS:,}.")
        self.table, self._loadings = table, {table.column(name) for name in factors}
        firm_columns = table.headings.candidates("firm")
        taken = {*table.headings.recognised(), *map(table.column, named)} - {*firm_columns} | self._loadings
        header, names, self._is_regrouped = identity.identify(table, set(filter(None, taken)), offered)
        self.refuse(names == "", header, "every loan needs a firm. Fill it in")
        self.firm_header, self.own_rows = header, len(table)
        """Any later rows are loans that stresses add."""
        self.firm_of_row, firms = pd.factorize(names)
        self.firms: list[str] = np.asarray(firms).tolist()
        self.order = np.argsort(self.firm_of_row, kind="stable")
        self.first = np.append(0, np.cumsum(np.bincount(self.firm_of_row)))
        self.row_of_firm = self.order[self.first[:-1]]
        header = table.require("exposure")
        exposure = table.money(header)
        self.refuse(~(exposure >= 0), header, "an exposure must be 0 or more. Correct it, or delete the row")
        self.refuse(exposure > _LARGEST_MONEY, header, f"the limit is {_LARGEST_MONEY:g}. Use a larger unit of money")
        self.exposure, self._exposure_by_row = exposure[self.order], exposure
        total = f"{exposure.sum():,.0f}" if 1e5 <= exposure.sum() < 1e18 else f"{exposure.sum():,.6g}"
        table.facts["size"] = (
            f"{counted(len(self.firms), 'firm')}, {counted(len(table), 'loan')}, total exposure {total}"
        )
        self._largest_pd = 0.0
        self._doubt_the_sum()

    def _doubt_the_sum(self) -> None:
        table = self.table
        for name in table.names:
            if table.headings.is_spelled(name, LOAN_CODES) and table.has_repeats(name):
                codes, texts = table.spellings(name)
                if (again := pd.Index(codes).duplicated() & np.array(list(map(bool, texts)))[codes]).any():
                    table.warn(
                        f"{name!r} repeats in {counted(again.sum(), 'row')}, first {table.place(int(again.argmax()))}, "
                        "and each row counts as a loan. Delete those that are copies, or are of another date."
                    )
            elif table.headings.is_spelled(name, _SNAPSHOTS):
                if len(days := [text for text in table.spellings(name)[1] if text]) > 1:
                    table.warn(
                        f"column {name!r} has {listed(days)}, and the rows of all are added. If each is the whole book "
                        f"on that date, keep one: set {table.setting('where', name)} = {quoted(days[-1])}."
                    )
            elif table.headings.is_spelled(name, ("currency", "ccy")):
                currencies = {text.upper() for text in table.spellings(name)[1] if text.isalpha()}
                if len(currencies) > 1:
                    table.warn(
                        f"column {name!r} has {listed(sorted(currencies))}, and exposures are added as they are "
                        "written. Convert them if they are not in one currency."
                    )

    def spell_firms_as(self, offered: Sequence[str], source: str) -> None:
        """Take another input's spelling of the firms that it has under nearly the same name."""
        places = match_firms(self.firms, offered)
        spelled = [offered[place] if place >= 0 else firm for firm, place in zip(self.firms, places, strict=True)]
        if changed := [f"{old!r} is {new!r}" for old, new in zip(self.firms, spelled, strict=True) if old != new]:
            self.table.warn(f"firms are matched to {source} by nearly the same name: {listed(changed)}.")
            self.firms, self.table.is_revised = spelled, True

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
            row, others = int(bad.argmax()), bad.sum() - 1
            more = f" {counted(others, 'more row has', 'more rows have')} this fault." if others else ""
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
        table, fix = self.table, "Correct it"
        if table.unit_used(header) == AS_A_FRACTION and not (values > 100).any():
            fix += f", or if the column is in percent, set {self._percent_key(header, values)} = true"
            fix += f" ({table.key}.percent = true if all are)" * (table.source.percent is None)
        elif table.unit_used(header) == AS_A_FRACTION and table.role(header) in ("pd", "coupon"):
            fix += f", or if the column is in basis points, set {table.setting('scale', table.role(header))} = 0.0001"
        self.refuse(values > 1, header, f"{what} must lie from 0 to 1. {fix}")
        self._doubt_fractions(header, values)
        if table.role(header) == "pd":
            self._largest_pd = largest(values)
        return values

    def _percent_key(self, header: str, values: np.ndarray) -> str:
        """The key for PDs speaks of a whole curve, whose earlier columns may be fractions."""
        is_apart = self.table.role(header) == "pd" and 0 < 100 * self._largest_pd <= largest(values)
        return self.table.setting("percent", header) if is_apart else self.table.percent_key(header)

    def _doubt_fractions(self, header: str, values: np.ndarray) -> None:
        """Beside a column in percent, a PD of 0.5 is likely to be in percent too."""
        table = self.table
        is_unsaid = table.is_percent(header) is None and table.unit_used(header) == AS_A_FRACTION
        has_percent = isinstance(table.source.percent, dict) and any(table.source.percent.values())
        is_large = 2 * (values > 0.15).sum() > (values > 0).sum()
        if is_unsaid and has_percent and is_large and table.role(header) in ("pd", "coupon"):
            table.warn(
                f"{header!r} is read as fractions, so most of it is above 15%. If it is in percent too, set "
                f"{table.percent_key(header)} = true; and if not, false."
            )

    def of_firms(self, values: np.ndarray, header: str | None) -> np.ndarray:
        """One value a firm. A blank takes the value of the firm's other loans."""
        if len(self.firms) == len(values):
            return values
        given = np.flatnonzero(values != "" if values.dtype == object else ~np.isnan(values))
        source = self.row_of_firm.copy()
        firms, first = np.unique(self.firm_of_row[given], return_index=True)
        source[firms] = given[first]
        rival = source[self.firm_of_row]
        differing = given[values[given] != values[rival[given]]]
        self._refuse_added_changes(np.append(differing, source), header)
        if len(differing):
            row, other = differing[0], rival[differing[0]]
            assert header is not None
            if self._is_regrouped:
                return self._reconciled(values, values[source], given, np.unique(self.firm_of_row[differing]), header)
            raise InputError(
                f"{self.table.where(row, header)} is {self.table.cell(row, header)}, but row {self.table.row(other):,} "
                f"gives {self.table.cell(other, header)} for the same firm, {self.firms[self.firm_of_row[row]]!r}. "
                "Loans to one firm default together: give them one value, or name the firms apart. If "
                f'another column names the firms, set {self.table.key}.columns.firm = "NAME".'
            )
        return values[source]

    def _refuse_added_changes(self, rows: np.ndarray, header: str | None) -> None:
        """`rows` would set their firms' values. An added loan's would change the base too."""
        if len(rows := rows[(rows >= self.own_rows) & (self.row_of_firm[self.firm_of_row[rows]] < self.own_rows)]):
            raise InputError(
                f"{self.table.where(rows[0], header)} would change {self.firms[self.firm_of_row[rows[0]]]!r}, which "
                "the holdings have already. Leave it out, and the loan takes what they say of that firm."
            )

    def _reconciled(
        self, values: np.ndarray, by_firm: np.ndarray, given: np.ndarray, firms: np.ndarray, header: str
    ) -> np.ndarray:
        """An issuer's bonds may be rated apart. Numbers are averaged by exposure, and of texts the largest wins."""
        rows = given[np.isin(self.firm_of_row[given], firms)]
        firm, weight = self.firm_of_row[rows], np.maximum(self._exposure_by_row[rows], 1e-100)
        if values.dtype == object:
            sums = pd.Series(weight).groupby([firm, values[rows]]).sum()
            by_firm[firms] = [text for _, text in sums.groupby(level=0).idxmax()]
        else:
            by_firm[firms] = np.bincount(firm, weight * values[rows])[firms] / np.bincount(firm, weight)[firms]
        choice = "the value with most exposure" if values.dtype == object else "their mean by exposure"
        self.table.warn(
            f"the loans of {counted(len(firms), 'firm')}, first {self.firms[firms[0]]!r}, differ in column {header!r}. "
            f"They default together, so the firm takes {choice}."
        )
        return by_firm

    def firm_text(self, header: str | None) -> np.ndarray:
        return self.of_firms(self.table.text(header), header) if header else np.full(len(self.firms), "", object)

    def lgd(self, fallback: float | None, fallback_deviation: float | None) -> tuple[np.ndarray, np.ndarray]:
        """Each loan's mean and standard deviation."""
        header = self.find("lgd")
        mean = self.fractions(header, "an LGD")
        if header is None and (header := self.find("recovery")):
            mean = 1 - self.fractions(header, "a recovery rate")
            self.table.is_revised |= header.casefold().startswith("expected")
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
            codes, texts = self.table.labels(self.header(name, key))
            labels = [value if isinstance(value, str) else cell_text(value) for value in wanted]
            places = [place_of_label(label, texts) for label in labels]
            if -1 in places:
                label = labels[places.index(-1)]
                raise InputError(f"{key}.{name} = {label!r}: no loan has that value. {suggest(label, texts)}")
            stems = {texts[place].rstrip(_STRAY_MARKS) for place in places}
            near = {at for at, text in enumerate(texts) if text.rstrip(_STRAY_MARKS) in stems} - set(places)
            if near:
                missed = listed([repr(texts[at]) for at in sorted(near)])
                self.table.warn(f"{key}.{name} leaves out the loans that have {missed}. Correct any that is a slip.")
            chosen &= np.isin(codes, places)
        if not chosen.any():
            raise InputError(f"{key} = {dict(where)}: no loan meets all of it. Leave a column out.")
        return chosen[self.order]
