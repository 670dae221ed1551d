"""Which loans go to one firm. The issuer or obligor outranks a security's code."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mcengine.tables import Table
from mcengine.tables.cells.kinds import Kind
from mcengine.tables.contents import quoted
from mcengine.tables.firms import match_firms, same_label
from mcengine.tables.names import FIRM, spellings
from mcengine.tables.wording import counted

_PARTIES = spellings("obligor, borrower, counterparty, customer, issuer, debtor, client, reference entity, cust, cpty")
_CODES = spellings("id, code, number, no, num, nbr, nr, ref, key, lei")
_NAMES = spellings("name, legal name, full name, long name, short name")
_USUAL = (
    "firm",
    *spellings("obligor id, borrower id, counterparty id, customer id, obligor, borrower, counterparty"),
    *FIRM,
)
"""Headings of a table with one row a firm, best first. Results call firms by the first, if it groups loans rightly."""
_OBLIGORS = (
    *_USUAL[:8],
    *spellings("firm id, firm code, permco, gvkey, permno"),
    *(f"{party} {word}" for word in _CODES for party in _PARTIES),
    *_PARTIES,
    *(f"{party} {word}" for word in _NAMES for party in _PARTIES),
    *(f"name of {article}{party}" for party in _PARTIES for article in ("", "the ")),
    *spellings("emittent, kreditnehmer, schuldner, kunde, émetteur, emprunteur, emisor, deudor, cliente, emittente"),
    *spellings(
        "发行人, 借款人, 客户名称, 债务人, lei, cik, company id, company code, company, company name, firm name"
    ),
    *spellings("conm, comnam, legal name, legal entity, entity name, firma, unternehmen, empresa, entreprise"),
)
_LOOSE_NAMES = spellings("name, issuer ticker, 名称")
"""A firm's name in one table, and a bond's in another."""
SPELLINGS = tuple(dict.fromkeys([*_USUAL, *_OBLIGORS, *_LOOSE_NAMES]))

_OF_A_LOAN = spellings("isin, cusip, ncusip, sedol, security, instrument, id, code")
_DEALERS = re.compile(r"counterparty|cpty|client|customer", re.IGNORECASE)
_DEBTORS = re.compile(r"issuer|reference.?entity", re.IGNORECASE)
_NUMBERING = re.compile(r"(?<![a-z])(?i:id|no|nr|num|number|code|key|ref|cif|group)(?![a-z])|[a-z]I[Dd]$|[a-z]nummer$")
_CATEGORY = re.compile(
    r"country|region|state|location|currency|ccy|sector|industry|segment|class|type|category|status|seniority|rating|"
    r"grade|product|purpose|stage|desk|exchange|collateral|frequency|flag|default",
    re.IGNORECASE,
)
_NO_NAME = {"", "-", "--", "–", "—", ".", "?", "n/a", "n.a.", "#n/a", "#n/a n/a", "null", "unknown"}
"""NA and NAN are tickers."""
_AMERICAN_CODE = re.compile(r"(?:US|CA)(\d{3}\w{3})\w{3}\d|(\d{3}\w{3})\w{2}\d")
_MARKS_OF_AN_ISSUE = r"(?i)(?: \(?(?:[EG]?MTN|144A|Reg ?S|FRN|FXD(?:-FRN)?)\)?)+$"
_SMALL_MARKS = r"[,'’\x{300}-\x{36f}]|\.(?: |$)| "


class Identity(NamedTuple):
    header: str | None
    names: np.ndarray
    """Each row's firm, or "" where nothing names it."""
    is_regrouped: bool = False
    """Whether the table's most usual heading for firms, or the lack of one, would group the loans otherwise."""


def identify(table: Table, taken: Collection[str], offered: Sequence[str]) -> Identity:
    """`taken` are the columns that mean something else, and `offered` the firms of a table that is to be joined."""
    found = [name for name in table.headings.candidates("firm") if name not in taken]
    if "firm" in table.headings.mapped:
        return Identity(table.require("firm"), table.text(found[0]))
    usual = next((name for name in found if table.headings.is_spelled(name, _USUAL)), None)
    header = _best_match(table, _obligor(table, found, usual), taken, offered)
    if header is None:
        table.notes.append("no column names the firms, so each row is one")
        _doubt_other_columns(table, None, taken)
        return Identity(None, np.arange(1, len(table) + 1).astype(str).astype(object))
    if found and header == found[0]:
        table.find("firm")  # which refuses twins
    names = _filled(table, table.use(header, "firm"), [name for name in found if name != header])
    if table.headings.is_spelled(header, _OF_A_LOAN) and not table.has_repeats(header):
        _doubt_other_columns(table, header, [*taken, *found])
        _doubt_codes(table, header, names)
    _doubt_the_party(table, header, found)
    _doubt_names(table, header, pd.unique(names))
    table.is_revised |= header != usual
    return Identity(header, names, header != usual)


def is_unnamed(texts: Sequence[str]) -> np.ndarray:
    return np.array([text.lower() in _NO_NAME for text in texts], bool)


def _obligor(table: Table, found: list[str], usual: str | None) -> str | None:
    if len(found) < 2:
        return next(iter(found), None)
    groups = {}
    for name in found:
        codes, texts = table.spellings(name)
        unnamed, is_obligor = is_unnamed(texts)[codes].mean(), table.headings.is_spelled(name, _OBLIGORS)
        if unnamed == 1 and is_obligor:
            table.warn(f"column {name!r} is not used, as it names no firm.")
        elif unnamed <= 0.5 or is_obligor:
            groups[name] = pd.factorize(np.array(list(map(same_label, texts)), object)[codes])[0]
    if not groups:
        return found[0]
    first = usual if usual in groups else next(iter(groups))
    ranked = (name for spelling in _OBLIGORS for name in groups if table.headings.is_spelled(name, [spelling]))
    coarser = (
        name
        for name in groups
        if table.headings.is_spelled(name, _LOOSE_NAMES) and groups[name].max() < groups[first].max()
    )
    best = next(ranked, None) or next(coarser, first)
    return first if np.array_equal(groups[best], groups[first]) else best


def _best_match(table: Table, header: str | None, taken: Collection[str], offered: Sequence[str]) -> str | None:
    """A column that names more of the offered firms, if there is one."""
    if not offered:
        return header
    recognised = table.headings.candidates("firm")
    free = [name for name in table.names if name not in taken and (name in recognised or _may_name(table, name))]
    matches = {name: (match_firms(offered, table.spellings(name)[1]) >= 0).sum() for name in free}
    best = max(matches, key=matches.__getitem__, default=None)
    if best is None or matches[best] <= matches.get(header or "", 0):
        return header
    table.notes.append(f"{best!r} names the firms, as it matches most of them")
    return best


def _may_name(table: Table, name: str) -> bool:
    return table.kind(name) == Kind.TEXT or all(cell.isdigit() and len(cell) > 3 for cell in table.glance(name))


def _filled(table: Table, header: str, others: list[str]) -> np.ndarray:
    """A row with no name, or a dash, is called by another column."""
    codes, texts = table.labels(header)
    names, unnamed = np.array(texts, object)[codes], is_unnamed(texts)[codes]
    for other in others if unnamed.any() else ():
        codes, texts = table.spellings(other)
        if (known := unnamed & ~is_unnamed(texts)[codes]).any():
            names[known], table.is_revised = np.array(texts, object)[codes[known]], True
            unnamed &= ~known
            table.warn(
                f"{header!r} names no firm in {counted(known.sum(), 'row')}, first {table.place(int(known.argmax()))}, "
                f"so {other!r} does there."
            )
    if (marked := unnamed & (names != "")).sum() > 1:
        table.warn(
            f"{marked.sum():,} loans have {names[marked][0]!r} or the like under {header!r}, and each such mark is "
            "taken for one firm. Name their firms."
        )
    return names


def _doubt_the_party(table: Table, header: str, found: list[str]) -> None:
    """A bond or a default swap has the firm that may default, and the one that it was traded with."""
    for other in filter(_DEBTORS.search, found if _DEALERS.search(header) else ()):
        if not np.array_equal(*(pd.factorize(table.spellings(name)[0])[0] for name in (header, other))):
            table.warn(
                f"{header!r} names the firms, and {other!r} would group the rows otherwise. If it is their default "
                f"that counts, set {table.key}.columns.firm = {quoted(other)}; and if not, {quoted(header)}."
            )
            return


def _may_label(table: Table, name: str) -> bool:
    kind = table.kind(name)
    return kind == Kind.TEXT or (kind == Kind.NUMBER and bool(_NUMBERING.search(name)))


def _doubt_other_columns(table: Table, header: str | None, taken: Collection[str]) -> None:
    texts = [name for name in table.names if name not in taken and _may_label(table, name)]
    repeating = [name for name in texts if not _CATEGORY.search(name) and table.has_repeats(name)]
    if repeating:
        best = max(repeating, key=table.variety)
        table.warn(
            f"no column of issuers or obligors is found, so each {repr(header) if header else 'row'} is a firm; but "
            f"column {best!r} repeats. If it names the firms, the tail is understated: set "
            f"{table.key}.columns.firm = {quoted(best)}."
        )


def _doubt_codes(table: Table, header: str, names: np.ndarray) -> None:
    """A CUSIP, and an ISIN that is made from one, starts with six characters that belong to the issuer."""
    if table.headings.is_spelled(header, ("isin", "cusip", "ncusip")):
        table.notes.append("no column names the issuers, so each security is a firm")
        issuers = [found[1] or found[2] for found in map(_AMERICAN_CODE.fullmatch, names) if found]
        if len(set(issuers)) < len(issuers):
            table.warn(
                f"each {header!r} is a firm, but {len(issuers):,} of these codes belong to "
                f"{counted(len(set(issuers)), 'issuer')}, so the tail is understated. Add a column of issuers."
            )


def _doubt_names(table: Table, header: str, firms: np.ndarray) -> None:
    if table.kind(header) != Kind.TEXT:
        return
    bare = pc.replace_substring_regex(pa.array(firms, pa.string()), _MARKS_OF_AN_ISSUE, "")
    if not pc.all(pc.string_is_ascii(bare)).as_py():
        bare = pc.utf8_normalize(bare, "NFD")
    codes = pc.utf8_lower(pc.replace_substring_regex(bare, _SMALL_MARKS, "")).dictionary_encode().indices.to_numpy()
    first = np.unique(codes, return_index=True)[1][codes]
    if len(again := np.flatnonzero(first != np.arange(len(firms)))):
        pairs = [f"{firms[one]!r} beside {firms[first[one]]!r}" for one in again[:2]]
        rest = f", and {len(again) - 2:,} more" if len(again) > 2 else ""
        table.warn(
            f"names under {header!r} that differ only in punctuation, accents or the mark of an issue are separate "
            f"firms: {', '.join(pairs)}{rest}. Give an issuer one name."
        )
