"""A TOML file as an editor or Windows saved it, and plain words for what is wrong with it."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from mcengine.errors import InputError

MOST_SCENARIO_BYTES = 4 * 2**20


_COMMENT = re.compile(r"""("[^"\r\n]*"|'[^'\r\n]*')|#[^\r\n]*""")


def read_toml(file: Path) -> dict[str, Any]:
    text = _read(file)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{file} nests its lists or tables too deeply to be a scenario.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{file} is not valid TOML: {error}.{_offending_line(text, str(error))}") from None


def _read(file: Path) -> str:
    try:
        with file.open("rb") as stream:
            data = stream.read(MOST_SCENARIO_BYTES + 1)
    except OSError as error:
        raise InputError(f"The scenario {file} cannot be read: {error.strerror}.") from None
    if len(data) > MOST_SCENARIO_BYTES:
        raise InputError(f"{file} is over {MOST_SCENARIO_BYTES // 2**20} MB, the limit for a scenario. Is it a table?")
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError as error:
        # A legacy code page is harmless in comments; anywhere else it would be a guess.
        text = _COMMENT.sub(r"\1", data.decode("latin-1"))
        if not text.isascii():
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(f"{file} is not UTF-8 text (line {line}). Save it as UTF-8.") from None
    return re.sub(r"\r*\n|\r", "\n", text.lstrip("\ufeff")).rstrip("\x1a")


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"


def _offending_line(text: str, message: str) -> str:
    found = re.search(r"at line (\d+)", message)
    if not found:
        return ""
    line = text.split("\n")[int(found[1]) - 1]
    if "overwrite a value" in message and (dotted := re.match(r"\s*(\w+)\.", line)):
        return f' The line is: {line.strip()[:80]}\nBeside its settings, a file is written {dotted[1]}.file = "...".'
    hints = (
        (r"[“”‘’]", "Use straight quotes."),
        (r"[\xa0\u200b\u202f]", "Replace the invisible or non-breaking space with a plain one."),
        (r"[−–]", "Use a plain hyphen as the minus sign."),
        (r'"[^"]*\\', "Write a Windows path in single quotes, or with forward slashes."),
        (r"=\s*-?\d+,\d|%|[=\[,]\s*-?\.\d", "Write numbers like 0.05 or 10_000."),
        (r"=\s*[A-Za-z]", "Put text in quotes, and write true and false in lower case."),
    )
    hint = next((hint for pattern, hint in hints if re.search(pattern, line.partition("#")[0])), "")
    return f" The line is: {line.strip()[:80]}\n{hint}".rstrip()
