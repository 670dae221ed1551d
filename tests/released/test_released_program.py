"""A program that uses every name, flag and key of commit 0159a20 still runs, and gets all that it got then."""

import fnmatch
import functools
import json
import subprocess
import sys

import numpy as np
import pytest

import mcengine as mc
from tests.released.recording import INVENTORY
from tests.released.take_inventory import HERE, parameters

BY_POSITION = ("positional_only", "positional_or_keyword")


def breaks_of_signature(released, current):
    now = {name: (place, kind, default) for place, (name, kind, *default) in enumerate(current)}
    for place, (name, kind, *default) in enumerate(released):
        if kind.startswith("var_"):
            if kind not in [one[1] for one in current]:
                yield f"*{name} is gone"
        elif name not in now:
            yield f"{name} is gone"
        elif now[name][1] not in (kind, "positional_or_keyword") or (kind in BY_POSITION and now[name][0] != place):
            yield f"{name} has moved"
        elif default and now[name][2] != default:
            yield f"{name} has another default"
    for name in now.keys() - {name for name, *_ in released}:
        if not now[name][2] and not now[name][1].startswith("var_"):
            yield f"{name} is new and required"


def losses(released, current, where):
    """What the release gave and this version does not. More is no loss."""
    if isinstance(released, dict) and isinstance(current, dict):
        for key, value in released.items():
            yield from losses(value, current[key], f"{where}: {key}") if key in current else [f"{where}: {key} is gone"]
    elif isinstance(released, list) and isinstance(current, list):
        by_place = where.endswith("columns")
        if (current[: len(released)] if by_place else [one for one in current if one in released]) != released:
            yield f"{where}: {[one for one in released if one not in current] or 'the order'} changed"
    elif current != (pytest.approx(released, rel=1e-6, nan_ok=True) if isinstance(released, float) else released):
        yield f"{where}: {released!r} became {current!r}"


def unused(released, used):
    missing = {name: sorted(set(parts) - set(used.get(name, ()))) for name, parts in released.items()}
    return {name: parts for name, parts in missing.items() if parts or name not in used}


def test_released_signatures_still_bind_with_their_defaults():
    found = [
        f"{name}: {fault}"
        for name, released in INVENTORY["calls"].items()
        for fault in breaks_of_signature(released, parameters(functools.reduce(getattr, name.split("."), mc)))
    ]
    # Their `default` is None now, which the next test shows to mean what it meant.
    assert found == ["fit: default has another default", "fit_snapshot: default has another default"]


def test_a_fit_with_no_rule_still_defaults_at_maturity():
    """Only mle_barrier differs, where its barrier lies above the debt. That corrects a PD that was too low."""
    equity = 30 * np.exp(np.random.default_rng(0).normal(0, 0.04, 60).cumsum())
    series = functools.partial(mc.fit, equity, 70, 0.03, periods_per_year=250)
    for fit in (series, functools.partial(mc.fit_snapshot, 3, 0.8, 10, 0.05)):
        assert fit().identical(fit(default="maturity"))
        assert fit().pd < fit(default="first_passage").pd


def test_the_program_runs_uses_everything_and_gets_what_it_got(tmp_path):
    """One test, so that parallel test runs do not each run the program."""
    done = subprocess.run([sys.executable, HERE / "program.py", tmp_path], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    record = json.loads((tmp_path / "record.json").read_text())

    arguments = {name: [one for one, *_ in released] for name, released in INVENTORY["calls"].items()}
    assert unused(arguments, record["arguments"]) == {}
    assert unused(INVENTORY["attributes"], record["attributes"]) == {}
    assert unused(INVENTORY["flags"], record["flags"]) == {}
    patterns = [f"{study}:{key}" for study, keys in INVENTORY["keys"].items() for key in keys]
    assert [pattern for pattern in patterns if not fnmatch.filter(record["keys"], pattern)] == []
    assert list(losses(INVENTORY["results"], record["results"], "results")) == []


@pytest.mark.parametrize(
    ("changed", "fault"),
    [
        (lambda a, b=1, *, c=2, d=3: None, None),
        (lambda a, d=3, b=1, *, c=2: None, "b has moved"),
        (lambda a, *, b=1, c=2: None, "b has moved"),
        (lambda a, b=1, *, c=3: None, "c has another default"),
        (lambda a, b=1: None, "c is gone"),
        (lambda a, b=1, *, c=2, d: None, "d is new and required"),
    ],
)
def test_a_broken_signature_is_noticed(changed, fault):
    released = parameters(lambda a, b=1, *, c=2: None)
    assert list(breaks_of_signature(released, parameters(changed))) == ([fault] if fault else [])


def test_a_lost_result_is_noticed():
    released = {"names": ["a", "b"], "value": 1.0, "attrs": {"seed": "int"}}
    assert list(losses(released, released | {"names": ["a", "new", "b"], "more": 1}, "")) == []
    assert len(list(losses(released, {"names": ["b", "a"], "value": 1.001, "attrs": {}}, ""))) == 3
    assert list(losses({"columns": ["a", "b"]}, {"columns": ["a", "new", "b"]}, "csv"))
