"""The usual spellings of columns, and what a heading says of its unit. Earlier spellings are preferred."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from functools import lru_cache

Known = Mapping[str, Sequence[str]]
"""Other spellings of each of our names. Our own comes first, unless it is listed later."""


def spellings(text: str) -> tuple[str, ...]:
    return tuple(word.strip() for word in text.split(","))


FIRM = spellings(
    "firm id, firm code, permno, gvkey, stkcd, stockid, stock code, ts code, secid, company id, company code, ticker, "
    "tic, symbol, ticker symbol, isin, cusip, ncusip, sedol, cik, ric, permco, company, issuer, obligor, borrower, "
    "counterparty, entity, security, instrument, stock, bank, code, id, firm name, company name, conm, comnam, "
    "stockname, stknme, name, 证券代码, 股票代码, 代码, 证券简称, 股票简称, 名称, "
    "firma, unternehmen, empresa, entreprise, lpermno, lpermco"
)
CODE_SYSTEMS = {name: name.removeprefix("l") for name in spellings("permno, lpermno, permco, lpermco, gvkey, cik")}
"""Vendors' own numberings of firms."""
PERMANENT = (
    *CODE_SYSTEMS,
    *spellings("firm id, firm code, company id, company code, stkcd, stockid, stock code, ts code, secid"),
    *spellings("isin, cusip, sedol, 证券代码, 股票代码"),
)
"""Codes that outlast a change of ticker or name, and are not given out again."""
DATE = spellings(
    "trade date, trading date, trddt, datadate, dlycaldt, mthcaldt, caldt, accper, observation date, as of date, "
    "as of, report date, reporting date, period end, period ending, period end date, fiscal date ending, end date, "
    "quarter end, month end, balance sheet date, dates, datetime, timestamp, time period, trdmnt, clsdt, day, time, "
    "period, datacqtr, quarter, month, year, 日期, 交易日期, 报告期, 截止日期, 会计期间, datum, fecha, data, mes, "
    "price date, pricing date, quote date, valuation date, 날짜, 일자"
)
NEUTRAL = ("", "value", "values", "val", "amount", "obsvalue")
"""The stems of headings that say nothing of their quantity."""
ITEM_STEMS = set(spellings("item, lineitem, variable, field, account, metric, concept, tag, indicator, 项目"))
"""Those of a column that names the quantity in each row."""
UNIT_LABELS = spellings("unit, units, unit of measure, unit measure, einheit, 单位")

_MAGNITUDES = {
    1e3: r"thousands?|['’]?000s?|k|千元?",
    1e4: r"万元?",
    1e6: r"millions?|mill?|mio|mln|mn|mm|m|百万元?",
    1e8: r"亿元?",
    1e9: r"billions?|bn|bil|mrd|b",
}
_MONEY = r"usd|eur|gbp|cny|rmb|jpy|chf|us\$|u\$|[$€£¥]|dollars?|euros?|yuan|元"
_PERCENT = r"%|percent(?:age)?|pct|per cent"
_BASIS_POINTS = r"bps?|basis points?"
_UNIT = "|".join([*_MAGNITUDES.values(), _MONEY, _PERCENT, _BASIS_POINTS])
_TRAILING_UNIT = re.compile(rf"(?:[ _,/-]+(?:in|{_UNIT}|(?:{_MONEY})(?:m|mm|k|bn))|%)+$")
PER_YEAR = {"years": 1, "months": 12, "days": 365}
_TIME_UNITS = {
    unit: re.compile(rf"(?<![a-z])(?:{words})(?![a-z])")
    for unit, words in {
        "years": "years|yrs|jahren?|años|ans",
        "months": "months?|mths?|mos?|monaten?|meses|mois",
        "days": "days|tagen?|d[ií]as|jours",
    }.items()
}
_LONGEST = 200
_BRACKETS = re.compile(r"\(.*?\)|\[.*?\]")


def _lower(text: str) -> str:
    return unicodedata.normalize("NFKC", text[:_LONGEST]).casefold()


@lru_cache(2**14)
def folded(name: str) -> str:
    """A heading without case, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", _lower(name))


@lru_cache(2**14)
def stem(name: str) -> str:
    """The same without its unit: "Market cap (USD m)" and "market_cap_usd" are both "marketcap"."""
    return folded(_TRAILING_UNIT.sub("", _BRACKETS.sub("", _lower(name)).strip())) or folded(name)


def _says(pattern: str, text: str) -> bool:
    return bool(re.search(rf"(?:(?<![a-z\d百])|(?<=usd)|(?<=eur))(?:{pattern})(?![a-z\d])", text))


@lru_cache(2**10)
def unit_of(heading: str) -> str:
    """The part of a heading that `stem` leaves out."""
    lower = _lower(heading)
    trailing = _TRAILING_UNIT.search(_BRACKETS.sub("", lower).strip())
    return " ".join([*_BRACKETS.findall(lower), trailing[0] if trailing else "", "%" * ("%" in lower)]).strip()


def is_unit(cell: str) -> bool:
    return _says(_UNIT + "|units?|没有单位", _lower(cell)) and len(cell) > 1 - (not cell.isalpha())


@lru_cache(2**10)
def magnitude(unit: str) -> float | None:
    """What a unit such as "USD millions" multiplies by, if it says."""
    return next((factor for factor, pattern in _MAGNITUDES.items() if _says(pattern, _lower(unit))), None)


def time_unit(heading: str) -> str | None:
    """The key of `PER_YEAR` that a heading such as "Term (months)" names."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).casefold()
    return next((unit for unit in PER_YEAR if _TIME_UNITS[unit].search(words)), None)


def parts_per_one(unit: str) -> int | None:
    """100 for percent, and 10,000 for basis points."""
    lower = _lower(unit)
    return 100 if "%" in lower or _says(_PERCENT, lower) else 10_000 if _says(_BASIS_POINTS, lower) else None
