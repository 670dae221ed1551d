"""Every public name, method and property has a whole NumPy-style docstring, whose example prints what it shows."""

import ast
import doctest
import inspect
import re
from functools import cached_property

import pytest
from numpydoc.docscrape import NumpyDocString

import mcengine as mc


def public_objects():
    """By name. A method that several classes inherit is listed once."""
    names = {}
    for name in mc.__all__:
        public = getattr(mc, name)
        names[public] = name
        if inspect.isclass(public) and not issubclass(public, Exception):
            for member, value in inspect.getmembers(public):
                if member[0] != "_" and (callable(value) or isinstance(value, property | cached_property)):
                    names.setdefault(getattr(value, "__func__", value), f"{name}.{member}")
    return {name: public for public, name in names.items()}


PUBLIC = public_objects()
each_name = pytest.mark.parametrize("name", PUBLIC)


def parameters_of(public):
    if not callable(public) or (inspect.isclass(public) and issubclass(public, Exception)):
        return {}
    stars = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    found = inspect.signature(public).parameters.values()
    return {stars.get(one.kind, "") + one.name: one.default for one in found if one.name not in ("self", "cls")}


def stated_default(kind):
    if stated := re.search(r", default (.+)$", kind):
        return ast.literal_eval(stated[1])
    return None if kind.endswith(", optional") else inspect.Parameter.empty


def faults(public):
    text = inspect.cleandoc(public.__doc__ or "")
    sections = NumpyDocString(text)
    entries = [*sections["Parameters"], *sections["Returns"], *sections["Raises"]]
    stated = [(entry.name, stated_default(entry.type)) for entry in sections["Parameters"]]
    never_returns = inspect.isclass(public) or "NoReturn" in str(getattr(public, "__annotations__", {}).get("return"))
    checks = {
        "summary": len(sections["Summary"]) == 1 and sections["Summary"][0].endswith("."),
        "parameters": stated == list(parameters_of(public).items()),
        "descriptions": all(entry.type and entry.desc for entry in entries),
        "returns": never_returns or sections["Returns"],
        "example": any(one.want for one in doctest.DocTestParser().get_examples("\n".join(sections["Examples"]))),
    }
    return [check for check, passed in checks.items() if not passed]


@each_name
def test_the_docstring_is_whole_and_matches_the_signature(name):
    assert faults(PUBLIC[name]) == []


@each_name
def test_the_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {"__name__": "__main__"}, name, None, None)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    assert runner.run(examples, out=report.append).failed == 0, "".join(report)


@pytest.mark.parametrize(
    ("right", "wrong", "fault"),
    [
        ("lgd : ", "loss : ", "parameters"),
        ("default 0.45", "default 0.4", "parameters"),
        ("Returns\n", "Notes\n", "returns"),
        ("Examples\n", "Notes\n", "example"),
    ],
)
@pytest.mark.filterwarnings("ignore:potentially wrong underline")
def test_a_faulty_docstring_is_noticed(right, wrong, fault, monkeypatch):
    monkeypatch.setattr(mc.basel_capital, "__doc__", mc.basel_capital.__doc__.replace(right, wrong))
    assert faults(mc.basel_capital) == [fault]
