"""A scenario from a file, a bundled name or a dict, with settings from the command line applied."""

import codecs
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from mcengine.errors import InputError, suggest

BUNDLED = Path(__file__).parents[1] / "scenarios"
MOST_SCENARIO_BYTES = 4 * 2**20
_COMMENT = re.compile(r"""("[^"\r\n]*"|'[^'\r\n]*')|#[^\r\n]*""")

Source = str | os.PathLike[str] | Mapping[str, Any]


def bundled() -> dict[str, Path]:
    return {file.stem: file for file in sorted(BUNDLED.glob("*.toml"))}


def load_scenario(source: Source) -> tuple[dict[str, Any], Path]:
    """The scenario's values, and the folder that its paths are relative to."""
    if isinstance(source, Mapping):
        return dict(source), Path.cwd()
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A scenario is a TOML file, a bundled name or a dict, not {type(source).__name__}.")
    file = _find(os.fspath(source))
    text = _read(file)
    try:
        return tomllib.loads(text), file.absolute().parent
    except RecursionError:
        raise InputError(f"{file} nests its lists or tables too deeply to be a scenario.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{file} is not valid TOML: {error}.{_offending_line(text, str(error))}") from None


def _find(name: str) -> Path:
    path = Path(os.path.expanduser(name))
    if os.path.exists(path) and not os.path.isdir(path):
        return path
    if name in bundled():
        return bundled()[name]
    if os.path.isdir(path):
        raise InputError(f"The scenario {name} is a folder. Give a TOML file, or a name from `mcengine examples`.")
    nearby = [str(file) for file in path.parent.glob("*.toml")] if os.path.isdir(path.parent) else []
    raise InputError(f"There is no scenario file or bundled scenario {name!r}. {suggest(name, [*nearby, *bundled()])}")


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


def apply_settings(scenario: dict[str, Any], settings: Iterable[str]) -> None:
    """Apply each ``dotted.key=value``. A value that is not TOML is text, as shells strip quotes."""
    for setting in settings:
        key, equals, text = setting.partition("=")
        parts = _key_parts(key) if equals else []
        if not parts:
            raise InputError(f"--set {setting} must be KEY=VALUE, such as --set firm.debt=70.")
        table = scenario
        for depth, part in enumerate(parts[:-1], 1):
            table = table.setdefault(part, {})
            if not isinstance(table, dict):
                raise InputError(f"--set {setting}: {'.'.join(parts[:depth])} is a value, not a table. Set it whole.")
        table[parts[-1]] = _value(text.strip())


def _key_parts(key: str) -> list[str]:
    try:
        nested = tomllib.loads(f"{key} = 0")
    except tomllib.TOMLDecodeError:
        return []
    parts = []
    while isinstance(nested, dict) and nested:
        part, nested = nested.popitem()
        parts.append(part)
    return parts


def _value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        if text.startswith("[") and text.endswith("]") and "[" not in text[1:]:
            return [_value(item.strip()) for item in text[1:-1].split(",")]
        return text
