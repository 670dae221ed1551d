"""A scenario from a file, a bundled name or a dict, with settings from the command line applied."""

import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from mcengine.errors import InputError, suggest
from mcengine.settings.toml_files import read_toml

_PACKAGE = Path(__file__).parents[2]
# A wheel holds the scenarios inside the package, and a checkout beside it.
BUNDLED = _PACKAGE / "scenarios" if any(_PACKAGE.glob("scenarios/*.toml")) else _PACKAGE.parent / "scenarios"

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
    return read_toml(file), file.absolute().parent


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


def apply_settings(scenario: dict[str, Any], settings: Iterable[str]) -> None:
    """Apply each ``dotted.key=value``. A value that is not TOML is text, as shells strip quotes."""
    for setting in settings:
        key, equals, text = setting.partition("=")
        parts = _key_parts(key) if equals else []
        if not parts:
            raise InputError(f"--set {setting} must be KEY=VALUE, such as --set firm.debt=70.")
        table = scenario
        for depth, part in enumerate(parts[:-1], 1):
            if _is_path_with_setting(table.get(part), parts[depth]):
                table[part] = {"file": table[part]}
            table = table.setdefault(part, {})
            if not isinstance(table, dict):
                raise InputError(f"--set {setting}: {'.'.join(parts[:depth])} is a value, not a table. Set it whole.")
        table[parts[-1]] = _value(text.strip())


def _is_path_with_setting(value: Any, next_key: str) -> bool:
    if value is None or isinstance(value, dict | int | float):
        return False
    if isinstance(value, list) and not all(isinstance(path, str | os.PathLike) for path in value):
        return False
    from mcengine.tables.source import TableSource  # It needs pandas, which most commands start without.

    return next_key in TableSource.model_fields


def _key_parts(key: str) -> list[str]:
    try:
        nested = tomllib.loads(f"{key} = 0")
    except tomllib.TOMLDecodeError:
        # A shell strips the quotes from holdings.where."Asset Class".
        heading = re.fullmatch(r"([\w.]+?\.(?:where|percent))\.([^\"']+)", key.strip())
        return [*heading[1].split("."), heading[2]] if heading else []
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
