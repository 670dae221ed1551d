"""The PDs that the holdings give: one column over `period`, or a curve of columns such as `pd_1y` and "5Y PD"."""

import re
from dataclasses import dataclass

import numpy as np

from mcengine.errors import InputError
from mcengine.portfolio.migration import extended_pd
from mcengine.studies.portfolio.inputs.holdings import Holdings
from mcengine.tables.wording import counted

_PD = r"(?:cum(?:ulative)? ?)?(?:c?pd|c?edf|prob(?:ability)? of default|default prob(?:ability)?)(?: ?cum(?:ulative)?)?"
_PER_YEAR = {"y": 1, "q": 4, "m": 12, "w": 52, "d": 365}
_UNIT = r"y|yrs?|years?|q|quarters?|m|mo|mos|mths?|months?|w|wks?|weeks?|d|days?"
_WORDS = {"one": 1, "two": 2, "three": 3, "four": 4, "five": 5, "six": 6, "seven": 7, "ten": 10, "twelve": 12}
_NUMBER = rf"\d+(?:[.,]\d+)?|{'|'.join(_WORDS)}"
_TERM = re.compile(rf"({_NUMBER}) ?({_UNIT})|({_UNIT}) ?({_NUMBER})")
_HEADING = re.compile(rf"(?:{_PD} ?(.+?)|(.+?) ?{_PD})(?: ?(?:in )?(?:pct|percent|bps?))?")


def _term_text(heading: str) -> str:
    """What a heading says beside "PD" and its unit."""
    found = _HEADING.fullmatch(re.sub(r"[^a-z\d.,]+", " ", heading.casefold()).strip())
    return (found[1] or found[2]).strip(" .,") if found else ""


def term_of(heading: str) -> float | None:
    """The years that a column of PDs covers, if its heading says."""
    text = re.sub(r"^(?:at|over) | ?cum(?:ulative)? ?", "", _term_text(heading))
    if not (found := _TERM.fullmatch(text)):
        return None
    number, unit = found[1] or found[4], found[2] or found[3]
    return (_WORDS.get(number) or float(number.replace(",", "."))) / _PER_YEAR[unit[0]] or None


def _doubt(heading: str, has_rival: bool) -> str | None:
    """Why a heading with a term may be no cumulative PD. `has_rival` says that another column surely is one."""
    text = _term_text(heading)
    if "cum" in heading.casefold():
        return None
    if re.match(rf"(?:{_UNIT}) ?\d", text) and (term_of(heading) != 1 or text[0] != "y"):
        return "it may hold the PD of that one period, or a past one"
    if has_rival and re.search(r"\d ?d", text):
        return "it may count what is past due"
    return None


@dataclass(frozen=True)
class PDCurve:
    """The hazard is constant between a firm's terms, and the last one goes on."""

    terms: np.ndarray
    """Rising, in years."""
    pds: np.ndarray
    """Cumulative, over (term, firm), with NaN for a blank."""
    headers: list[str]
    uses_period: bool

    @property
    def given(self) -> np.ndarray:
        return ~np.isnan(self.pds).all(axis=0)

    def at(self, years: np.ndarray) -> np.ndarray:
        """Each firm's PD over its own time, or NaN."""
        found, (start, before) = np.full(len(years), np.nan), np.zeros((2, len(years)))
        for term, pd in zip(self.terms, self.pds, strict=True):
            rows = np.flatnonzero(~np.isnan(pd) & (years > start))
            found[rows] = extended_pd(before[rows], pd[rows], (years - start)[rows] / (term - start[rows]))
            start[rows], before[rows] = term, pd[rows]
        return found


def pd_columns(holdings: Holdings, period: float) -> tuple[dict[float, str], bool]:
    """The columns by their terms, and whether one of them covers `period`."""
    table = holdings.table
    mapped, free = table.headings.mapped, [name for name in table.names if not holdings.is_loading(name)]
    dated = {
        name: term for name in free if name not in mapped.values() and (term := term_of(table.headings.written[name]))
    }
    usual = set(table.headings.candidates("pd"))
    for name in [name for name in dated if name not in usual]:
        if doubt := _doubt(table.headings.written[name], bool(usual)):
            table.warn(f'column {name!r} is not used, as {doubt}. If it is a cumulative PD, put "cum" in its heading.')
            del dated[name]
            free.remove(name)
    plain = [name for name in table.headings.candidates("pd") if name in free and name not in dated]
    if plain and not dated.keys() & usual:
        plain = [table.require("pd")]  # which refuses twins
    columns = {period: plain[0]} if plain else {}
    for name, term in dated.items():
        if "pd" in mapped and term_of(table.headings.written[mapped["pd"]]) not in (None, period):
            table.warn(f"column {name!r} is not used, as {mapped['pd']!r} is named as the PD over one period.")
        elif columns.setdefault(term, name) != name:
            table.warn(f"column {name!r} is not used, as {columns[term]!r} gives the PD over {term:g} years.")
    for name in free:
        if name not in mapped.values() and re.fullmatch(_NUMBER, _term_text(table.headings.written[name])):
            table.warn(f"column {name!r} is not used, as it names no unit of time. For a PD curve, write pd_6m, pd_5y.")
    return dict(sorted(columns.items())), bool(plain)


def read_pd_curve(holdings: Holdings, period: float) -> PDCurve:
    table, (columns, uses_period) = holdings.table, pd_columns(holdings, period)
    usual = [header for header in columns.values() if header in table.headings.candidates("pd")]
    rows = []
    for term, header in list(columns.items()):
        try:
            rows.append(_firm_pds(holdings, header, is_further=bool(usual) and header not in usual))
        except InputError as error:
            if not usual or header in usual:
                raise
            table.warn(f"column {header!r} is not used, and the PDs come from the others. {error}")
            del columns[term]
    for term, header in columns.items() if len(columns) > 1 else ():
        table.use(header, f"pd over {term:g} years")
    pds = np.array(rows).reshape(len(columns), len(holdings.firms))
    highest = np.fmax.accumulate(pds, axis=0)
    if (falls := (pds < highest).any(axis=0)).any():
        table.warn(
            f"the PDs of {counted(falls.sum(), 'firm')}, first {holdings.firms[falls.argmax()]!r}, fall with the term "
            f"in {', '.join(map(repr, columns.values()))}. They are read as cumulative, and held level there. "
            "If they are yearly rates, convert them."
        )
    return PDCurve(np.array(list(columns)), np.where(pds < highest, highest, pds), list(columns.values()), uses_period)


def _firm_pds(holdings: Holdings, header: str, is_further: bool) -> np.ndarray:
    # Settings such as scale.pd and percent speak of all these columns.
    pds = holdings.of_firms(holdings.fractions(holdings.table.use(header, "pd"), "a PD"), header)
    if is_further and (pds == 1).any() and np.isin(pds[~np.isnan(pds)], (0, 1)).all():
        raise InputError("It holds only 0 and 1, as a flag does.")
    return pds
