"""Imports go one way."""

import ast
from pathlib import Path

import pytest

import mcengine

PACKAGE = Path(mcengine.__file__).parent
BASE = {"errors", "_version"}
FINANCE = {"kernels", "models", "estimators", "portfolio", "scoring"}
MAY_IMPORT = {
    "errors": set(),
    "kernels": set(),
    "engine": set(),
    "tables": set(),
    "models": {"kernels"},
    "estimators": {"kernels", "models"},
    "scoring": {"kernels"},
    "portfolio": {"kernels", "models"},
    "studies": FINANCE | {"engine", "tables"},
    "report": FINANCE | {"engine", "tables", "studies"},
}
PLUMBING = {"dask", "distributed", "zarr", "fsspec", "rich", "typer", "matplotlib"}


def imports_of(part):
    files = list((PACKAGE / part).rglob("*.py")) or [PACKAGE / f"{part}.py"]
    for file in files:
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                yield from ((file.name, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{file}: the kernel cache follows absolute imports only"
                yield from ((file.name, [*node.module.split("."), alias.name]) for alias in node.names)


@pytest.mark.parametrize("part", MAY_IMPORT)
def test_a_part_imports_only_the_parts_below_it(part):
    allowed = MAY_IMPORT[part] | BASE | {part}
    ours = [(file, name) for file, name in imports_of(part) if name[0] == "mcengine" and len(name) > 1]
    assert [(file, name) for file, name in ours if name[1] not in allowed] == []


@pytest.mark.parametrize("part", sorted(FINANCE))
def test_finance_knows_no_dask_zarr_or_terminal(part):
    assert [(file, name) for file, name in imports_of(part) if name[0] in PLUMBING] == []


def test_every_public_name_loads_and_has_a_docstring():
    assert [name for name in mcengine.__all__ if not getattr(mcengine, name).__doc__] == []
