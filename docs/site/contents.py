"""The site's navigation, and the pages that are written at build time: the reference and the list of notebooks."""

import inspect
import json
import shutil
from fnmatch import fnmatch
from pathlib import Path

from sphinx.application import Sphinx

import mcengine as mc

GENERATED = "docs/reference"

# A page goes under the first pattern that matches it. Names are paths without their suffix.
NAVIGATION = {
    "Guides": ["docs/guides/simulation-study", "docs/guides/estimator-study", "docs/guides/*", "*/notebooks"],
    "Running studies": ["docs/scenarios", "scenarios/README", "docs/input-files", "docs/reports", "docs/exports"],
    "Kinds of study": [
        "docs/studies/default_probability",
        "docs/studies/estimator_bias",
        "docs/estimator-designs",
        "docs/studies/*",
        "docs/stresses",
        "docs/macro-scenarios",
    ],
    "Models and methods": ["docs/*-models", "docs/simulation", "docs/portfolio-*", "docs/tail-approximations"],
    "Estimation": [
        "docs/estimators",
        "docs/*-estimators",
        "docs/trading-noise",
        "docs/bias-corrections",
        "docs/scoring",
    ],
    "Clusters and storage": ["docs/clusters", "docs/scaling", "docs/stores", "docs/object-storage"],
    "Python reference": ["docs/python", "*/functions", "*/classes", "*/exceptions"],
    "More": ["docs/accuracy", "docs/performance", "docs/extending", "docs/architecture", "CONTRIBUTING", "*"],
}


def _write(page: Path, title: str, *lines: str) -> None:
    page.parent.mkdir(parents=True, exist_ok=True)
    page.write_text("\n".join([title, "=" * len(title), "", *lines, ""]), encoding="utf-8")


def _write_reference(folder: Path) -> None:
    """A page for each public name, and one that lists each kind of name."""
    directives = {
        "functions": ".. autofunction:: mcengine.{}",
        "classes": ".. autoclass:: mcengine.{}\n   :members:\n   :inherited-members:",
        "exceptions": ".. autoexception:: mcengine.{}",
    }
    rows: dict[str, list[str]] = {kind: [] for kind in directives}
    for name in sorted(mc.__all__, key=str.casefold):
        public = getattr(mc, name)
        is_class = inspect.isclass(public)
        kind = "functions" if not is_class else "exceptions" if issubclass(public, Exception) else "classes"
        _write(folder / kind / f"{name}.rst", name, directives[kind].format(name))
        rows[kind] += [f"   * - `mc.{name}`", f"     - {inspect.getdoc(public).splitlines()[0]}"]
    for kind, table in rows.items():
        pages = f".. toctree::\n   :hidden:\n   :glob:\n\n   {kind}/*\n"
        _write(folder / f"{kind}.rst", kind.capitalize(), pages, ".. list-table::\n", *table)


def _write_notebooks(root: Path) -> None:
    lines = ["Each notebook is a short tour that needs no outside data. Download one, and open it in Jupyter.", ""]
    for file in sorted(root.glob("notebooks/*.ipynb")):
        opening = "".join(json.loads(file.read_text(encoding="utf-8"))["cells"][0]["source"])
        lines.append(f"- :download:`{file.name} </notebooks/{file.name}>`: {opening.splitlines()[0].lstrip('# ')}")
    _write(root / GENERATED / "notebooks.rst", "Notebooks", *lines)


def write_pages(app: Sphinx) -> None:
    shutil.rmtree(app.srcdir / GENERATED, ignore_errors=True)
    _write_reference(app.srcdir / GENERATED)
    _write_notebooks(Path(app.srcdir))


def add_navigation(app: Sphinx, page: str, source: list[str]) -> None:
    """Sphinx takes the navigation from the first page, where GitHub would show it as a block of code."""
    if page != app.config.root_doc:
        return
    left = sorted(name for name in app.env.found_docs if name != page and not fnmatch(name, f"{GENERATED}/*/*"))
    for caption, patterns in NAVIGATION.items():
        names = list(dict.fromkeys(name for pattern in patterns for name in left if fnmatch(name, pattern)))
        left = [name for name in left if name not in names]
        source[0] += "\n".join(["", "```{toctree}", ":hidden:", f":caption: {caption}", "", *names, "```", ""])


def add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copyfile(app.outdir / f"{app.config.root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_pages)
    app.connect("source-read", add_navigation)
    app.connect("build-finished", add_index)
