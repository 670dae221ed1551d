"""Text and numbers that pdflatex typesets with no package, and how wide they come out."""

import itertools
import re
import unicodedata

from mcengine.report.cells import printable

_COMMANDS = {character: "\\" + character for character in "_&%#${}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\`{}",
    "[": "{[}",  # these two would be read as options of the row's end before them
    "*": "{*}",
    "\u00a0": "~",
    "²": "$^2$",
    "³": "$^3$",
    "×": r"$\times$",
    "±": r"$\pm$",
    "−": "$-$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "µ": r"$\mu$",
}
_COMMANDS |= {
    letter: f"$\\{unicodedata.name(letter).split()[-1].lower().replace('lamda', 'lambda')}$"
    for letter in "αβγδεζηθικλμνξπρστυφχψω"
}
_PLAIN = set("–—‘’“”…£€¥§©®°") | (
    {chr(code) for code in [*range(0x20, 0x7F), *range(0xC0, 0x17F)]} - set("ÐðÞþĄąĘęĮįŲųĐđĦħĸĿŀŉŊŋŦŧ")
)
"""What LaTeX's default fonts have."""
_NUMBER = re.compile(r"([-+]?(?:[\d,]*\.?\d+|inf))(?:e([-+]\d+))?(%?)")
_NARROW, _WIDE = " .,:;'!|()[]ijlf", "mwMW%@#&+=<>—…ÆŒæœ"
_NUMBER_EMS = {".": 0.29, ",": 0.29, "-": 0.79, "+": 0.79, "%": 0.84}
_CODE_POINT_EMS = 4.4

FALLBACK = r"\providecommand{\mcunicode}[2]{#2}"
"""A paper whose fonts have the characters defines this first, to give its first argument."""


def escaped(text: str, room: float = 12.0) -> str:
    """A word that is wider than `room` ems may break anywhere."""
    return " ".join(_word(word, ems(word) > room) for word in _tidied(text).split(" "))


def number(text: str) -> str:
    """A formatted number with a true minus sign and power of ten. Anything else is text."""
    if not (match := _NUMBER.fullmatch(text)):
        return "--" if text == "-" else escaped(text)
    digits, exponent, percent = match.groups()
    if not digits.strip("-+0."):
        return "0" if exponent else escaped(text.lstrip("-+"))
    if not exponent and digits[0].isdigit():
        return escaped(text)
    power = rf"\times10^{{{int(exponent)}}}" if exponent else ""
    return "$" + digits.replace(",", "{,}").replace("inf", r"\infty") + power + "$" + escaped(percent)


def ems(text: str) -> float:
    """The width in Computer Modern, erring on the wide side."""
    return sum(map(_character_ems, _tidied(text)))


def number_ems(text: str) -> float:
    if not (match := _NUMBER.fullmatch(text)):
        return ems(text)
    digits, exponent, percent = match.groups()
    power = 2.3 + 0.4 * len(str(abs(int(exponent)))) + 0.65 if exponent else 0
    return sum(_NUMBER_EMS.get(one, 0.5) for one in digits + percent) + power


def _tidied(text: str) -> str:
    return unicodedata.normalize("NFC", printable(text))


def _is_lacking(character: str) -> bool:
    return character not in _PLAIN and character not in _COMMANDS


def _character_ems(character: str) -> float:
    if _is_lacking(character):
        return _CODE_POINT_EMS
    if character in _NARROW:
        return 0.34
    if character in "rstI":
        return 0.395
    if character in _WIDE:
        return 1.0
    return 0.5 if character.isdigit() else 0.78 if character.isupper() or not character.isascii() else 0.53


def _word(word: str, is_breakable: bool) -> str:
    parts = []
    for is_lacking, characters in itertools.groupby(word, _is_lacking):
        run = "".join(characters)
        if is_lacking:
            codes = r"\allowbreak".join(f"{{[U+{ord(one):04X}]}}" for one in run)
            parts.append(rf"\mcunicode{{{run if run.isprintable() else ''}}}{{{codes}}}")
        else:
            parts += [_COMMANDS.get(one, one) for one in run]
    text = (r"\allowbreak{}" if is_breakable else "").join(parts)
    return re.sub(r"([-',])(?=\1)", r"\1{}", text)  # TeX would join a pair into one glyph
