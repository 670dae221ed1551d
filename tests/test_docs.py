"""The manual is true: its examples run, its links lead somewhere, and it names every scenario key."""

import re
import typing
from importlib import import_module
from pathlib import Path

import pytest
from pydantic import BaseModel

import mcengine as mc
from mcengine.studies.registry import KINDS
from tests.manual import BLOCK, first_line_not_printed, run_examples

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), ROOT / "scenarios/README.md"]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


@each_page
def test_examples_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for example in list(run_examples(page)):
        assert first_line_not_printed(example.shown or "", example.printed) is None, example.printed


@pytest.mark.parametrize(
    ("shown", "missing"),
    [
        ("gbm 0.1235\nkou 1.2e-09", None),
        ("gbm ...\n...\nkou 1.3e-09", None),
        ("gbm 0.1236", "gbm 0.1236"),
        ("gbm -0.1234", "gbm -0.1234"),
        ("kou 1.2e-08", "kou 1.2e-08"),
        ("kou 1.2e-09\ngbm 0.1234", "gbm 0.1234"),
    ],
)
def test_a_wrong_output_on_a_page_is_noticed(shown, missing):
    assert first_line_not_printed(shown, "gbm   0.1234\ncev   0.5\nkou   1.2e-09\n") == missing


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
