"""Telling when two spellings are one firm."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

_EXCHANGE = re.compile(r"^(?:sh|sz|bj)(?=\d{6}$)|(?<=\d)\.(?:[a-z]{2,4}|0)$| [a-z]{2} equity$| \(.*\)$")
_SHARE_CLASS = re.compile(r"(?<=[a-z])[-/_ ](?=[a-z]$)")  # BRK-B, BRK/B and BRK.B


def same_letters(name: str) -> str:
    """What is left of a name whatever its case and width."""
    return unicodedata.normalize("NFKC", name).casefold().rstrip(".")


def same_label(label: str) -> str:
    """What is left of a label whatever its case and spacing."""
    return "".join((label if label.isascii() else unicodedata.normalize("NFKC", label)).casefold().split())


def place_of_label(label: str, labels: Sequence[str]) -> int:
    """Its position, or that of the only one that differs from it in case or spacing alone; or -1."""
    if label in labels:
        return labels.index(label)
    form = same_label(label)
    found = [place for place, other in enumerate(labels) if same_label(other) == form]
    return found[0] if len(found) == 1 else -1


def same_code(name: str) -> str:
    """What is left of a code once a spreadsheet has eaten its zeros, or a vendor has added its exchange or a unit."""
    code = _EXCHANGE.sub("", same_letters(name))
    return code.lstrip("0") if code.isdigit() else code


def _same_ticker(name: str) -> str:
    """What is left of a ticker however a vendor marks its class of shares, or its being American."""
    return _SHARE_CLASS.sub(".", same_code(name).removesuffix(".us"))


def named_in(file: str, firms: Sequence[str]) -> int:
    """The place of the one firm that a file's name stands for, in whole or as one of its words; or -1."""
    if (place := match_firms([file], firms)[0]) >= 0:
        return int(place)
    places = set(match_firms(list(set(re.split(r"[_ ]+|-(?=\w\w)", file))), firms).tolist()) - {-1}
    return places.pop() if len(places) == 1 else -1


def in_order(names: Sequence[str]) -> list[str]:
    """Codes by their number, then names by their letters."""
    return sorted(
        names,
        key=lambda name: (0, len(name.lstrip("0")), name.lstrip("0"), name) if name.isdigit() else (1, 0, name, ""),
    )


def match_firms(wanted: Sequence[str], offered: Sequence[str]) -> np.ndarray:
    """Each wanted firm's place among those offered, or -1. A looser match counts only if it has no rival."""
    places = np.full(len(wanted), -1)
    forms: tuple[Callable[[str], str], ...] = (str, same_letters, same_code, same_label, _same_ticker)
    for form in forms:
        taken = set(places.tolist())
        ours = {place: form(wanted[place]) for place in np.flatnonzero(places < 0).tolist()}
        theirs = {place: form(name) for place, name in enumerate(offered) if ours and place not in taken}
        our_counts, their_counts = Counter(ours.values()), Counter(theirs.values())
        free = {name: place for place, name in theirs.items() if their_counts[name] == 1 == our_counts[name]}
        for place, name in ours.items():
            places[place] = free.get(name, -1)
    return places
