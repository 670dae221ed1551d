"""Numbers as people write them. The patterns suit both Python's engine and Arrow's."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mcengine.tables.cells.grid import ZERO_WIDTH, CellError, mask

MISSING = (
    r"^(?:|[$€£¥]? ?[-–—]+|\.+|\.[a-z]|\?|n[./]? ?[admr]\.?|-?nan|nat|null|none|nil|missing|<na>|\\n|not available"
    r"|#(?:n/a.*|na|div/0!|value!|ref!|name\?|num!|null!)|\$\$er.*|@na)$"
)
_REMARK = r"dividend|split|capital gain|suspend|halted|停牌|^#[dvr]|^#n[au][mle]"
_PLAIN_MISSING = pa.array(["", ".", "-", "--", "NA", "N/A", "n/a", "NaN", "nan", "null", "NULL", "#N/A"])

_CURRENCY = (
    r"[A-Z]{0,3}[$€£¥₹₩₽₺₪฿₫₱₦]|kr\.?|zł|Kč|Ft|руб\.?|[元円]"
    r"|USD|EUR|GBP|JPY|CNY|RMB|CHF|CAD|AUD|HKD|INR|KRW|SEK|NOK|DKK|BRL|PLN|CZK|HUF|RUB|TRY|ZAR|MXN|SGD|TWD|NZD"
)
_POWERS = {"%": -2, "bp": -4, "bps": -4, "k": 3, "K": 3, "万": 4, "M": 6, "m": 6, "mn": 6, "MM": 6, "亿": 8}
_POWERS |= {"B": 9, "bn": 9, "T": 12, "万亿": 12}
_SIGN = "[-+−–]"
NUMBER = (
    rf"^(?P<before>(?:{_SIGN}|[( ]|{_CURRENCY})*)"
    r"(?P<digits>\d+(?:,\d+|[. '’]\d{3})*(?:\.\d*)?|[.,]\d+)(?P<exponent>[eE][-+−]?\d{1,3})?"
    rf" ?(?P<unit>{'|'.join(_POWERS)})?(?P<after>(?:{_SIGN}|[) %]|{_CURRENCY})*)$"
)
# Groups of two are the Indian way: 1,23,456.
_WELL_FORMED = {
    ".": r"^(?:\d*|[1-9]\d{0,2}(?:,\d{2,3})*,\d{3}|[1-9]\d{0,2}(?:[ '’]\d{3})+)(?:\.\d*)?$",
    ",": r"^(?:\d*|[1-9]\d{0,2}(?:[. '’]\d{3})+)(?:,\d+)?$",
}


@dataclass(frozen=True)
class Numbers:
    values: np.ndarray
    has_unit: np.ndarray
    """The cells with a sign such as %, which is applied already."""
    remarks: np.ndarray
    """Positions of cells such as "0.03 Dividend" and #DIV/0!, which count as missing."""


@dataclass(frozen=True)
class _Written:
    """The cells that are numbers, in their parts."""

    positions: np.ndarray
    parts: pa.StructArray

    def has(self, part: str, pattern: str) -> np.ndarray:
        return mask(pc.match_substring_regex(self.parts.field(part), pattern))

    def fits(self) -> dict[str, np.ndarray]:
        """The cells that can be read under each decimal mark."""
        fits = {mark: self.has("digits", pattern) for mark, pattern in _WELL_FORMED.items()}
        english = self.has("before", r"(?:^|[^R])[$£¥]")
        return {".": fits["."], ",": fits[","] & ~(english & fits["."] & self.has("digits", "[.,]"))}


def _written(text: pa.Array) -> _Written:
    parts = pc.extract_regex(text, NUMBER)
    return _Written(np.flatnonzero(mask(parts.is_valid())), parts.drop_null())


def _normalized(text: pa.Array) -> pa.Array:
    """Without what cannot be seen, nor the marks that keep a number as text in a spreadsheet."""
    if not pc.all(pc.string_is_ascii(text)).as_py():
        text = pc.replace_substring_regex(pc.utf8_normalize(text, "NFKC"), f"[{ZERO_WIDTH}]", "")
    return pc.utf8_rtrim(pc.utf8_ltrim(text, "'=\""), '"')


def evident_marks(text: pa.Array) -> set[str]:
    """The decimal marks that some cell proves."""
    fits = _written(_normalized(text)).fits()
    return {mark for mark, other in (".,", ",.") if (fits[mark] & ~fits[other]).any()}


def parse_numbers(
    text: pa.Array, mark: str | None, settle: Callable[[str], str | None], missing: Sequence[str]
) -> Numbers:
    """NaN stands for missing. Without a decimal `mark`, the cells show it; or `settle` does, given a doubtful one."""
    has_unit = np.zeros(len(text), bool)
    if missing:
        text = pc.if_else(pc.is_in(text, pa.array(missing, pa.string())), "", text)
    plain = None if mark == "," else _plain_numbers(text)
    if plain is not None and (mark or _shows_point(text) or not _has_point(text) or evident_marks(text[:200])):
        return Numbers(plain, has_unit, np.zeros(0, int))
    text = _normalized(text)
    written = _written(text)
    remarks = _check_other_cells(text, written.positions)
    mark = _decimal_mark(written, mark, settle)
    values = np.full(len(text), np.nan)
    values[written.positions], has_unit[written.positions] = _values(written, mark)
    return Numbers(values, has_unit, remarks)


def check_not_cut(text: pa.Array, following: pa.Array) -> None:
    """Refuse a column if all that follows it could be the rest of its numbers."""
    filled = np.flatnonzero(mask(pc.not_equal(following, "")))
    parts = ((text, r"^\D{0,4}\d{1,3}$"), (following, r"^\d{3}(?:\.\d+)?$"))
    if filled.size and all(mask(pc.match_substring_regex(one.take(filled), form)).all() for one, form in parts):
        raise CellError(
            filled[0],
            f"is followed by {following[filled[0]].as_py()} under no heading, as if a thousands separator had cut the "
            'number in two. Put such values in quotes, like "1,234", or name the extra column.',
        )


def _shows_point(text: pa.Array) -> bool:
    """A quick look for a point that cannot separate thousands. Arrow compiles its patterns anew for each file."""
    return any(len(cell.partition(".")[2]) not in (0, 3) and cell[-1].isdigit() for cell in text[:20].to_pylist())


def _has_point(text: pa.Array) -> bool:
    return bool(pc.any(pc.match_substring(text, ".")).as_py())


def _plain_numbers(text: pa.Array) -> np.ndarray | None:
    try:
        numbers = pc.if_else(pc.is_in(text, _PLAIN_MISSING), None, text).cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    return numbers.to_numpy(zero_copy_only=False, writable=True)


def _check_other_cells(text: pa.Array, numbers: np.ndarray) -> np.ndarray:
    """Refuse what is neither a number, missing, nor a remark. Returns the remarks."""
    others = np.setdiff1d(np.arange(len(text)), numbers, assume_unique=True)
    is_missing, is_remark = (
        mask(pc.match_substring_regex(text.take(others), pattern, ignore_case=True)) for pattern in (MISSING, _REMARK)
    )
    if not (is_missing | is_remark).all():
        raise CellError(
            others[(is_missing | is_remark).argmin()],
            "is not a number. Correct it, or list it in {key}.missing if it means no value.",
        )
    return others[is_remark]


def _decimal_mark(written: _Written, mark: str | None, settle: Callable[[str], str | None]) -> str:
    fits = written.fits()
    if mark is None and fits["."].all() and fits[","].all():
        doubtful = written.has("digits", "[.,]")
        if not doubtful.any():
            return "."
        position = written.positions[doubtful.argmax()]
        mark = settle(written.parts.field("digits")[doubtful.argmax()].as_py())
        if mark is None:
            raise CellError(
                position,
                "is ambiguous: nothing in the file shows whether the mark separates thousands or decimals. "
                'Set {key}.decimal = "." (1,234.5) or "," (1.234,5).',
                is_doubt=True,
            )
    mark = mark or max(fits, key=lambda one: fits[one].sum())
    if not fits[mark].all():
        raise CellError(
            written.positions[fits[mark].argmin()],
            f'is not a number with the decimal mark "{mark}", as the others are. Correct it, or set {{key}}.decimal.',
        )
    return mark


def _values(written: _Written, mark: str) -> tuple[np.ndarray, np.ndarray]:
    digits = pc.replace_substring_regex(written.parts.field("digits"), rf"[^\d{mark}]", "")
    units = pc.index_in(written.parts.field("unit"), pa.array(list(_POWERS))).fill_null(len(_POWERS)).to_numpy()
    powers = np.where(written.has("after", "%"), -2, np.array([*_POWERS.values(), 0])[units])
    # Through the exponent, 89.856% is rounded once, and equals 0.89856 to the bit.
    size = pc.utf8_lpad(pc.utf8_ltrim(written.parts.field("exponent"), "eE+-−"), 1, "0").cast(pa.int64()).to_numpy()
    exponent = pa.array(np.where(written.has("exponent", "[-−]"), -size, size) + powers).cast(pa.string())
    values = (
        pc.binary_join_element_wise(pc.replace_substring(digits, ",", "."), exponent, "e").cast(pa.float64()).to_numpy()
    )
    negative = written.has("before", "[-−–(]") | written.has("after", "[-−–]")
    return np.where(negative, -values, values), powers != 0
