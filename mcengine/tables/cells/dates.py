"""Dates as people write them. A month, quarter or year stands for its last day, and a time of day is ignored."""

import calendar
import contextlib
import re
import unicodedata
from collections.abc import Sequence
from datetime import date, timedelta

import numpy as np

from mcengine.tables.cells.grid import CellError
from mcengine.tables.cells.numbers import MISSING

FIRST_YEAR, LAST_YEAR = 1800, 2200
_CENTURY_PIVOT = 50
_EXCEL_EPOCH, _UNIX_EPOCH = date(1899, 12, 30), date(1970, 1, 1)
# SAS and Stata count days from 1960, and stay below this until 2042. For a spreadsheet it is 1982.
_SURELY_EXCEL = 30_000

_MONTH_NAMES = (
    "january januar janvier janv enero ene gennaio gen janeiro",
    "february februar fevrier fevr fev febrero febbraio fevereiro",
    "march marz mrz maerz mars marzo marco",
    "april avril avr abril abr aprile",
    "may mai mayo maggio mag maio mei",
    "june juni juin junio giugno giu junho",
    "july juli juillet juil julio luglio lug julho",
    "august aout agosto ago",
    "september sept septembre septiembre settembre set setembro",
    "october oktober okt octobre octubre ottobre ott outubro out",
    "november novembre noviembre novembro",
    "december dezember dez decembre diciembre dic dicembre dezembro",
)
_MONTHS = {name: month for month, names in enumerate(_MONTH_NAMES, 1) for name in [names[:3], *names.split()]}

_MISSING = re.compile(MISSING + "|^0$|^0000-00-00", re.IGNORECASE)
_CLOCK = re.compile(
    r"(?<=[a-z]{3} [ \d]\d) \d\d:\d\d:\d\d(?: [a-z]{3,5}| [-+]\d{4})?(?= \d{4}$)"  # Jan 04 09:30:00 EST 2021
    r"|(?:(?<=\d)t|[ ,:]+)\d{1,2}:\d\d.*$|(?<=\d{8})t\d{4,6}.*$"
    r"|(?<=-\d\d-\d\d)(?:z| utc| gmt|[-+]\d\d:\d\d)$"
)
_LATE_IN_UTC = re.compile(r"[T ](?:1[1-9]|2[0-3]):[03]0(?::00(?:\.0+)?)? ?(?:Z|UTC|\+00(?::?00)?)$")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_THREE_NUMBERS = re.compile(r"(\d{1,2}) ?([-/. ]) ?(\d{1,2}) ?\2 ?(\d{4}|\d\d)\.?")
# A spreadsheet drops the first zero of 04012021. No such text is also a date with the year first.
_RUN_TOGETHER = re.compile(r"(\d\d?)()(\d\d)((?:19|20)\d\d)(?:\.0)?")
_SIX_DIGITS = re.compile(r"(\d\d)()(\d\d)(\d\d)")
_SERIAL = re.compile(r"(\d{5})(?:[.,]\d+)?")
_YEAR = r"(?P<year>\d{4}|\d\d)"
_PATTERNS = [
    re.compile(pattern)
    for pattern in (
        r"(?P<year>\d{4}) ?[-/. 年] ?(?P<month>\d\d?) ?[-/. 月] ?(?P<day>\d\d?)[日.]?",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)(?:\d{6}|[.,]0+)?",
        r"(?P<year>\d{4})(?:[-/m年]|(?=\d\d$))(?P<month>\d\d?)月?",
        r"(?P<month>\d\d?)[-/](?P<year>\d{4})",
        r"(?:[fc]y ?)?(?P<year>\d{4})(?:年|\.0)?",
        rf"[fc]?q(?P<quarter>[1-4])[-/ ,'’]*(?:fy ?)?{_YEAR}",
        rf"(?P<quarter>[1-4])q[-/ '’]*{_YEAR}",
        rf"(?:fy ?)?{_YEAR}[-/ :]*q(?P<quarter>[1-4])",
        r"(?P<year>\d{4})[-/. ]*(?P<name>[a-z]+)(?:[-/. ]*(?P<day>\d\d?))?",
        rf"(?P<day>\d\d?)(?:st|nd|rd|th)?[-/. ]*(?:de |of )?(?P<name>[a-z]+)[-/., ]*(?:de )?{_YEAR}",
        rf"(?P<name>[a-z]+)[-/. ]*(?P<day>\d\d?)(?:st|nd|rd|th)?[-/., ]+{_YEAR}",
        rf"(?P<name>[a-z]+)[-/., '’]*{_YEAR}",
    )
]


def _bare(text: str) -> str:
    text = unicodedata.normalize("NFKD", text[:100].casefold())
    text = "".join(character for character in text if not unicodedata.combining(character))
    return _WEEKDAY.sub("", _CLOCK.sub("", text.strip("=\"' "))).strip()


def _calendar_date(year: str, month: int, day: int | None) -> date | None:
    number = int(year)
    if len(year) <= 2:
        number += 2000 if number < _CENTURY_PIVOT else 1900
    if FIRST_YEAR <= number <= LAST_YEAR:
        with contextlib.suppress(ValueError):
            return date(number, month, calendar.monthrange(number, month)[1] if day is None else day)
    return None


def _spelled(text: str) -> date | None:
    """A date whose form leaves no doubt."""
    for pattern in _PATTERNS:
        if found := pattern.fullmatch(text):
            parts = found.groupdict()
            month = int(parts.get("month") or 3 * int(parts.get("quarter") or 4))
            month = _MONTHS.get(parts["name"], 0) if "name" in parts else month
            if day := _calendar_date(parts["year"], month, int(parts["day"]) if parts.get("day") else None):
                return day
    if re.fullmatch(r"(?:9|1[0-8])\d{8}(?:\d{3})?", text):
        return _UNIX_EPOCH + timedelta(seconds=int(text) // (1000 if len(text) > 10 else 1))
    return None


def looks_like_date(text: str) -> bool:
    bare = _bare(text)
    return bool(_THREE_NUMBERS.fullmatch(bare) or _spelled(bare))


def is_run_together(text: str) -> bool:
    """Whether a number could be a date such as 31122020."""
    found = _RUN_TOGETHER.fullmatch(text)
    return bool(found and (_in_order(found, "dmy") or _in_order(found, "mdy")))


def _three_numbers(text: str, has_short_years: bool) -> re.Match[str] | None:
    is_short = has_short_years and len(text) in (5, 6)
    return _THREE_NUMBERS.fullmatch(text) or (_SIX_DIGITS.fullmatch(text.zfill(6)) if is_short else None)


def parse_dates(texts: Sequence[str], order: str | None) -> np.ndarray:
    """Days, with NaT for missing. The texts together show the `order` of day, month and year, unless it is given."""
    days: list[date | None] = [None] * len(texts)
    doubtful: dict[int, re.Match[str]] = {}
    serials: dict[int, int] = {}
    # 201409 is a month, unless most such texts are not.
    sixes = [text for text in texts if len(text) == 6 and text.isdigit()]
    has_short_years = 2 * sum(_spelled(text) is None for text in sixes) > len(sixes)
    for place, text in enumerate(texts):
        if day := _iso(text):
            days[place] = day
        elif found := _three_numbers(bare := _bare(text), has_short_years):
            doubtful[place] = found
        elif found := _SERIAL.fullmatch(bare):
            serials[place] = int(found[1])
        elif day := _spelled(bare):
            days[place] = day
        elif found := _RUN_TOGETHER.fullmatch(bare):
            doubtful[place] = found
        elif not _MISSING.match(bare):
            raise CellError(place, "is not a date. Write it like 2020-12-31, or name the dates in {key}.columns.date.")
    if serials and (max(serials.values()) < _SURELY_EXCEL or len(serials) < sum(map(bool, days)) + len(doubtful)):
        raise CellError(min(serials), "may count days from 1900 or from 1960. Write the dates like 2020-12-31.")
    if not order:
        _check_half_converted(days, doubtful)
    for place, serial in serials.items():
        days[place] = _EXCEL_EPOCH + timedelta(serial)
    for place, day in zip(doubtful, _ordered(doubtful, order), strict=True):
        days[place] = day
    ordinals = np.array([day.toordinal() if day else 0 for day in days], np.int64)
    return np.where(ordinals > 0, np.datetime64("0001-01-01") + (ordinals - 1), np.datetime64("NaT", "D"))


def eastern_midnights(texts: Sequence[str], days: np.ndarray) -> np.ndarray:
    """The stamps that are the next day's midnight in UTC. Trading days then fall on Sundays, and never on Fridays."""
    late = np.array([bool(_LATE_IN_UTC.search(text)) for text in texts], bool) & ~np.isnat(days)
    sundays, fridays, saturdays = (np.is_busday(days[late], day).sum() for day in ("Sun", "Fri", "Sat"))
    return late & (sundays >= 3 and not fridays and not saturdays)


def _check_half_converted(days: list[date | None], doubtful: dict[int, re.Match[str]]) -> None:
    """A spreadsheet of another country turns 03/04 into the wrong date, and leaves 13/04 as text."""
    converted = [day for day in days if day]
    is_left = all(max(int(found[1]), int(found[3])) > 12 for found in doubtful.values())
    if doubtful and is_left and all(day.day <= 12 for day in converted) and any(d.day != d.month for d in converted):
        raise CellError(
            min(doubtful),
            "is written unlike the dates up to the 12th, whose day and month a spreadsheet may have exchanged. "
            "Export the file again; or if they are right, set {key}.date_order.",
            is_doubt=True,
        )


def _iso(text: str) -> date | None:
    if len(text) == 10 and text[4] == text[7] == "-" and str(FIRST_YEAR) <= text[:4] <= str(LAST_YEAR):
        with contextlib.suppress(ValueError):
            return date.fromisoformat(text)
    return None


def _in_order(found: re.Match[str], order: str) -> date | None:
    parts = dict(zip(order, found.group(1, 3, 4), strict=True))
    return _calendar_date(parts["y"], int(parts["m"]), int(parts["d"])) if len(parts["y"]) > 1 else None


def _ordered(doubtful: dict[int, re.Match[str]], order: str | None) -> list[date | None]:
    """Dates of three numbers, in the one order under which all of them exist."""
    if not doubtful:
        return []
    orders = [order] if order else ["dmy", "mdy", "ymd"]
    readings = {one: [_in_order(found, one) for found in doubtful.values()] for one in orders}
    possible = {one: days for one, days in readings.items() if None not in days}
    if not possible:
        best = min(orders, key=lambda one: readings[one].count(None))
        raise CellError(
            list(doubtful)[readings[best].index(None)],
            f'is not a date in the order "{best}", which the column has. Correct it, or set {{key}}.date_order.',
            is_doubt=not order and all(any(days) for days in zip(*readings.values(), strict=True)),
        )
    if "dmy" in possible and all(found[2] == "." for found in doubtful.values()):
        possible.pop("mdy", None)  # no country writes the month first with points
    if "ymd" in possible and len(possible) > 1 and not _is_plausible(possible):
        del possible["ymd"]
    first, *others = possible.values()
    for place, *days in zip(doubtful, first, *others, strict=True):
        if len(set(days)) > 1:
            choices = " or ".join(f'"{one}" ({day})' for one, day in zip(possible, days, strict=True))
            raise CellError(
                place,
                f"is ambiguous: no date in the column shows which is the day. Set {{key}}.date_order = {choices}.",
                is_doubt=True,
            )
    return first


def _is_plausible(possible: dict[str, list]) -> bool:
    """Two-digit years seldom come first. That reading counts only if it is past, and packs the dates closest."""
    spans = {order: max(days) - min(days) for order, days in possible.items()}
    return max(possible["ymd"]) <= date.today() and spans["ymd"] == min(spans.values())
