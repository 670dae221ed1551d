"""`mcengine examples`."""

import logging
import re
import textwrap
from pathlib import Path
from typing import Annotated

import typer

from mcengine.errors import InputError, suggest
from mcengine.studies.shared.loading import bundled

_log = logging.getLogger("mcengine")


def examples(name: Annotated[str | None, typer.Argument(help="The scenario to copy to this folder.")] = None) -> None:
    """List the bundled scenarios, or copy one here."""
    scenarios = bundled()
    if name is None:
        indent = max(map(len, scenarios)) + 2
        for listed, file in scenarios.items():
            description = file.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ").removesuffix(".")
            print(textwrap.fill(description, 80, initial_indent=listed.ljust(indent), subsequent_indent=" " * indent))
        _log.info("\n`mcengine run NAME` runs one, and `mcengine examples NAME` copies it here to edit.")
        return
    scenario = scenarios.get(name.removesuffix(".toml"))
    if scenario is None:
        raise InputError(f"There is no bundled scenario {name!r}. {suggest(name, scenarios)}")
    copies = {file: file.relative_to(scenario.parent) for file in [scenario, *_inputs(scenario)]}
    for file, copy in copies.items():
        if copy.is_dir() or (copy.exists() and copy.read_bytes() != file.read_bytes()):
            raise InputError(f"{copy} is already here and differs, so nothing was copied. Move it, or change folder.")
    for file, copy in copies.items():
        try:
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(file.read_bytes())
        except OSError as error:
            raise InputError(f"{copy} cannot be written: {error.strerror}. Change to another folder.") from None
        print(copy)
    _log.info("Copied. `mcengine run %s` runs the scenario.", scenario.name)


def _inputs(scenario: Path) -> list[Path]:
    """The bundled files that a scenario names."""
    named = dict.fromkeys(re.findall(r'"([\w./-]+\.\w+)"', scenario.read_text(encoding="utf-8")))
    return [scenario.parent / name for name in named if (scenario.parent / name).is_file()]
