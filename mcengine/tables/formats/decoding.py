"""Text from bytes. A guessed code page can garble names, but never numbers or dates."""

import codecs
import re

from mcengine.errors import InputError

_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_CODE_PAGES = ["gb18030", "cp1252", "cp1251", "cp932", "cp949", "cp950"]
_SAMPLE = 2**20
_STRAY_BYTE = re.compile("[\udc80-\udcff]")


def as_utf8(data: bytes, encoding: str | None, name: str, key: str) -> tuple[bytes, str]:
    """The text in UTF-8 with plain line ends, and the code page if it had to be guessed."""
    guessed = ""
    encoding = encoding or _marked_encoding(data)
    if encoding:
        try:
            data = data.decode(encoding).encode()
        except UnicodeError as error:
            raise InputError(f"{name} is not {encoding} text: {error}. Set {key}.encoding to its own.") from None
    elif not data.isascii():
        text, guessed = _decoded(data)
        data = text.encode()
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", data[:4096])) > max(8, len(data[:4096]) // 32):
        raise InputError(f"{name} is not text, a workbook, Parquet, Stata or SAS. Save it as CSV, xlsx or Parquet.")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # Files that were joined end to end have a byte-order mark at each joint.
    return data.replace(codecs.BOM_UTF8, b"").replace(b"\0", b"").rstrip(b"\x1a"), guessed


def _marked_encoding(data: bytes) -> str | None:
    for marks, encoding in _MARKS:
        if data.startswith(marks):
            return encoding
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decoded(data: bytes) -> tuple[str, str]:
    try:
        return data.decode(), ""
    except UnicodeDecodeError as error:
        start = data.rfind(b"\n", 0, error.start) + 1
    sample = data[max(0, start - _SAMPLE) : start + _SAMPLE]
    as_read = sample.decode(errors="surrogateescape")
    strays = len(_STRAY_BYTE.findall(as_read))
    if data.startswith(codecs.BOM_UTF8) or len(re.findall("[^\0-\x7f]", as_read)) >= 2 * strays:
        text = _STRAY_BYTE.sub(_as_western, data.decode(errors="surrogateescape"))
        return text, "UTF-8 with some cp1252"
    words = dict.fromkeys(re.findall(rb"[\x80-\xff][^\x00-\x3f]*", sample))
    page = _code_page(b" ".join(list(words)[:2000]))
    return data.decode(page, errors="replace"), "GBK" if page == "gb18030" else page


def _as_western(stray: re.Match[str]) -> str:
    return bytes([ord(stray[0]) & 0xFF]).decode("cp1252", errors="replace")


def _code_page(words: bytes) -> str:
    """Statistical detection needs prose, and a table has only names. So the usual pages are told by their form."""
    runs = re.findall(rb"[\x80-\xff]+", words)

    def share(pattern: bytes) -> float:
        return sum(map(len, re.findall(pattern, words))) / sum(map(len, runs))

    common_hanzi = rb"(?<![\x80-\xff])(?:[\xa1-\xa3\xb0-\xf7][\xa1-\xfe])+(?![\x80-\xffa-z])"
    if share(common_hanzi) >= 0.7 and share(rb"[\xe0-\xff]") < 0.6:
        leads = {pair[0] for run in runs for pair in re.findall(rb"..", run)}
        return "cp949" if len(leads) >= 8 and max(leads) <= 0xC8 else "gb18030"
    if share(rb"[\x80-\xff]{3,}") < 0.3 and share(rb"[\x81-\x90\x98]") < 0.1:
        return "cp1252"
    if share(rb"[\xa8\xab\xb8\xbb\xc0-\xff]") > 0.98:
        return "cp1251"
    from charset_normalizer import from_bytes

    best = from_bytes(words, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
