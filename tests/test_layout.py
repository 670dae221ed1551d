"""Each folder shows its parts at a glance. `make lint` holds the imports to their layers."""

from collections import Counter
from pathlib import Path

import mcengine

PACKAGE = Path(mcengine.__file__).parent


def test_no_folder_is_crowded():
    modules = Counter(file.parent for file in PACKAGE.rglob("*.py"))
    assert modules[PACKAGE] <= 4
    assert [folder for folder, count in modules.items() if count > 16] == []


def test_every_public_name_loads_and_has_a_docstring():
    assert [name for name in mcengine.__all__ if not getattr(mcengine, name).__doc__] == []


def test_every_public_function_is_in_the_api_folder():
    functions = [one for one in (getattr(mcengine, name) for name in mcengine.__all__) if not isinstance(one, type)]
    assert [one for one in functions if not one.__module__.startswith("mcengine.api.")] == []
