"""The manual is true: its examples run, its links lead somewhere, and it names every scenario key."""

import re
import shlex
import sys
import tomllib
import types
import typing
from importlib import import_module
from pathlib import Path

import pytest
from pydantic import BaseModel
from typer.testing import CliRunner

import mcengine as mc
from mcengine.cli import app
from mcengine.studies.registry import KINDS, study_from

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), ROOT / "scenarios/README.md"]
BLOCK = re.compile(r"(<!-- not run -->\n+)?^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def run_commands(script):
    """`make` and `pip` lines are run by CI itself."""
    for line in script.replace("\\\n", " ").splitlines():
        words = shlex.split(line.partition(" > ")[0], comments=True)
        if words[:1] == ["mcengine"]:
            done = CliRunner().invoke(app, words[1:], catch_exceptions=False)
            assert done.exit_code == 0, f"{line}\n{done.output}"


@each_page
@pytest.mark.filterwarnings("ignore::mcengine.ResultWarning")
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    reader = types.ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", reader)
    for skipped, language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            compiled = compile(code, str(page), "exec")
            if not skipped:
                exec(compiled, vars(reader))
        elif language == "toml":
            scenario = tomllib.loads(code)
            if "study" in scenario and not skipped:
                assert study_from(scenario).scenario["study"] == scenario["study"]
        elif language in ("sh", "bash") and not skipped:
            run_commands(code)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text(encoding="utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`]*`", "", BLOCK.sub("", page.read_text(encoding="utf-8")))
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def keys_of(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield field.alias or name
            yield from keys_of(field.annotation)
    for argument in typing.get_args(annotation):
        yield from keys_of(argument)


def documented_keys(text):
    """The names in the first column of each table that is headed Key."""
    for table in re.findall(r"^\| Key\b.*\n((?:\|.*\n)+)", text, re.MULTILINE):
        for row in table.splitlines():
            yield from (name.rpartition(".")[2] for name in re.findall(r"`([\w.]+)`", row.split("|")[1]))


@pytest.mark.parametrize("kind", KINDS)
def test_the_scenario_reference_matches_the_schema(kind):
    text = (ROOT / f"docs/studies/{kind}.md").read_text(encoding="utf-8")
    keys = set(keys_of(import_module(f"mcengine.studies.{kind}").Scenario))
    quoted = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", BLOCK.sub("", text)))))
    assert keys - quoted == set()
    assert set(documented_keys(text)) - keys == set()


def test_every_public_name_and_every_page_is_listed():
    listed = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    assert [name for name in mc.__all__ if f"`{name}`" not in listed] == []
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [page for page in ROOT.glob("docs/**/*.md") if f"({page.relative_to(ROOT)})" not in readme] == []


def test_every_bundled_scenario_is_listed():
    listed = (ROOT / "scenarios/README.md").read_text(encoding="utf-8")
    assert [file.stem for file in ROOT.glob("scenarios/*.toml") if f"`{file.stem}`" not in listed] == []
