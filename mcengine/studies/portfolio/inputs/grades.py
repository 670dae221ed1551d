"""The agencies' ratings, and the place of a rating among those of a matrix or of curves."""

import re
from collections.abc import Sequence

from mcengine.tables.firms import place_of_label, same_label

DEFAULTS = ("d", "default", "def", "defaulted", "defaults", "sd", "rd", "d/sd", "sd/d")
WITHDRAWN = ("nr", "wr", "wd", "n.r.", "n/r", "notrated", "unrated", "withdrawn")

NOTCHES = (
    "AAA",
    *(grade + sign for grade in ("AA", "A", "BBB", "BB", "B", "CCC") for sign in ("+", "", "-")),
    "CC",
    "C",
)

_LETTERS = {"aaa": 0, "aa": 1, "a": 2, "bbb": 3, "baa": 3, "bb": 4, "ba": 4, "b": 5}
_LETTERS |= {"ccc": 6, "caa": 6, "cc": 7, "ca": 7, "c": 8}
_NOTCHES = {"+": -1, "1": -1, "(high)": -1, "(h)": -1, "-": 1, "3": 1, "(low)": 1, "(l)": 1}
_GRADE = r"(?P<letters>[abc]{1,3})(?P<notch>[-+123]|\((?:high|h|low|l)\))?"
_LABEL = re.compile(rf"{_GRADE}(?:(?:[/-]|to)c.*)?")
_REMARK = (
    r"\*[-+]?|u|e|pi|p|sf|exp|(?:on|credit|rating)?watch|cw|rw[nep]|rur|outlook|neg(?:ative)?|pos(?:itive)?|sta(?:ble)?|"
    r"dev(?:eloping)?|evolving|[↑↓]"
)
_RATING = re.compile(rf"(?:\(p\))?{_GRADE}(?:[/,;(]?(?:{_REMARK})\)?){{0,4}}(?:/.+)?")


def _plain(text: str) -> str:
    return re.sub(r"[‐‑‒–—−]", "-", same_label(text[:60]))


def rank(label: str, form: re.Pattern[str] = _LABEL) -> tuple[int, int] | None:
    """The letter grade from 0 for AAA, and the notch from -1 for the best; if it is an agency's rating."""
    found = form.fullmatch(_plain(label))
    if not found or found["letters"] not in _LETTERS:
        return None
    return _LETTERS[found["letters"]], _NOTCHES.get(found["notch"], 0)


def notch_of(rating: str) -> int:
    """Its place in `NOTCHES`, on any agency's scale; or -1."""
    if not (found := rank(rating, _RATING) or rank(rating)):
        return -1
    letter, notch = found
    return max(3 * letter - 1 + notch, 0) if letter <= _LETTERS["ccc"] else letter - _LETTERS["c"] + len(NOTCHES) - 1


def place_of(rating: str, labels: Sequence[str]) -> int:
    """The position of the same rating, or -1. Case and spacing do not count, and "CCC" stands for "CCC/C"."""
    if (place := place_of_label(rating, labels)) >= 0:
        return place
    found = [place for place, label in enumerate(labels) if _head(label) == _head(rating)]
    # In "A- neg" the dash is a notch.
    return found[0] if len(found) == 1 and rank(rating, _RATING) in (None, rank(labels[found[0]])) else -1


def _head(label: str) -> str:
    return re.sub(r"[/-]\w.*", "", _plain(label))


def nearest(rating: str, labels: Sequence[str]) -> int:
    """The same, or else that of the label which covers it: on another agency's scale, or without its notch or flags."""
    if (place := place_of(rating, labels)) >= 0:
        return place
    if _plain(rating) in DEFAULTS:
        return next((place for place, label in enumerate(labels) if _plain(label) in DEFAULTS), -1)
    if not (wanted := rank(rating) or rank(rating, _RATING)):
        return -1
    ranks = [rank(label) for label in labels]
    # Matrices gather the lowest grades under the best of them.
    lowest = [one for one in ranks if one and _LETTERS["ccc"] <= one[0] and one < wanted]
    for choice in (wanted, (wanted[0], 0), max(lowest, default=wanted)):
        if choice in ranks:
            return ranks.index(choice) if ranks.count(choice) == 1 else -1
    return -1


def stand_ins(ratings: Sequence[str], labels: Sequence[str]) -> list[str]:
    """Words for each rating that is read as another."""
    places = ((rating, nearest(rating, labels)) for rating in ratings)
    return [
        f"{rating!r} as {labels[place]!r}"
        for rating, place in places
        if place >= 0 and (place_of(rating, labels) < 0 or _loses_a_part(rating, labels[place]))
    ]


def _loses_a_part(rating: str, label: str) -> bool:
    """As do a split rating, and a short-term one such as A-2."""
    return any(re.search(part, rating) and not re.search(part, label) for part in ("/", r"-\d"))
