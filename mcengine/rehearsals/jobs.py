"""What to rehearse: every estimator and model of the registries, and the choices that each study's schema offers.

A job holds the runs that need much the same kernels, so that processes seldom wait for one another.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from importlib import import_module
from typing import Any, get_args

import numpy as np
import pandas as pd

from mcengine.api.run import run
from mcengine.errors import InputError
from mcengine.estimators.registry import NAMES
from mcengine.models.registry import model_class
from mcengine.rehearsals import calls
from mcengine.rehearsals.examples import PATHS, Scenario, model_tables, small_scenarios, tables_of

Jobs = dict[str, Callable[[], object]]

_FIRM = {"asset": 100, "debt": [70, 20], "rate": 0.04}
_CHOICES = ("sampling", "copula")
_COMPANIONS = {"t": {"degrees_of_freedom": 5}}
_STEPS_PER_YEAR = (12, 252)


def jobs_for(
    studies: Sequence[str] = (),
    estimators: Sequence[str] = (),
    models: Sequence[str] = (),
    settings: Mapping[str, Any] | None = None,
) -> Jobs:
    """By title, the longest first: all that these kinds of study can need, or else just some estimators and models."""
    jobs: Jobs = {f"estimator {name}": partial(calls.fit_series, name) for name in estimators}
    jobs |= {f"model {kind}": partial(_run_model, kind, settings) for kind in models if kind in model_tables()}
    if any({"estimators", "calibration"} & _fields(study).keys() for study in studies):
        slowest_first = sorted(NAMES, key=calls.cost_of, reverse=True)
        jobs |= {f"estimator {name}": partial(calls.fit_every_way, name) for name in slowest_first}
    for study in studies:
        jobs |= {title: partial(_run_all, scenarios) for title, scenarios in _scenarios(study)}
    if studies:  # any study may price firms under a model
        jobs |= {f"formulas of {kind}": partial(calls.use_model, kind) for kind in model_tables()}
        jobs["other functions"] = calls.use_other_functions
    return jobs


def _scenarios(study: str) -> Iterator[tuple[str, Iterable[Scenario]]]:
    if study == "default_probability":
        for kind in model_tables():
            scenarios = [_simulation(kind) | {"steps_per_year": steps} for steps in _STEPS_PER_YEAR]
            yield f"paths of {kind}", _varied(scenarios)
    if study == "estimator_bias":
        for kind in model_tables():
            yield f"firms of {kind}", _simulated_firms(kind)
    if "mode" in _fields(study):
        for kind in model_tables():
            yield f"{study} of {kind} firms", _structural(study, kind)
    if "holdings" in _fields(study):
        yield f"{study} of loans", _varied(_books(study))
    for name, scenario in small_scenarios(study).items():
        yield f"scenario {name}", [scenario] if study == "default_probability" else _varied([scenario])


def _run_all(scenarios: Iterable[Scenario]) -> None:
    for scenario in scenarios:
        with contextlib.suppress(InputError):  # a choice may mean nothing beside the others
            run(scenario, threads=1, progress=False)


def _run_model(kind: str, settings: Mapping[str, Any] | None) -> None:
    """Without settings, only its paths are wanted."""
    if settings is None:
        calls.simulate_model(kind)
    else:
        simulation, rules = _simulation(kind), np.atleast_1d(settings.get("default") or []).tolist()
        rules = [rule for rule in rules if rule in simulation["default"]] or simulation["default"][:1]
        _run_all([simulation | dict(settings) | {"default": rules}])


def _fields(study: str) -> Mapping[str, Any]:
    return import_module(f"mcengine.studies.{study}.scenario").Scenario.model_fields


def _varied(scenarios: Iterable[Scenario]) -> Iterator[Scenario]:
    """Each under every combination of the choices that its schema has."""
    for scenario in scenarios:
        fields = _fields(scenario["study"])
        keys = [key for key in _CHOICES if key in fields]
        for values in itertools.product(*(get_args(fields[key].annotation) for key in keys)):
            companions = {key: value for choice in values for key, value in _COMPANIONS.get(choice, {}).items()}
            yield scenario | dict(zip(keys, values, strict=True)) | companions


def _simulation(kind: str) -> Scenario:
    rules, models = list(model_class(kind)._rules), {kind: model_tables()[kind]}
    study = {"study": "default_probability", "paths": PATHS, "keep_paths": 1}
    return study | {"default": rules, "firm": _FIRM, "models": models}


def _simulated_firms(kind: str) -> Iterator[Scenario]:
    study = {
        "study": "estimator_bias",
        "replications": 2,
        "estimators": ["kmv"],
        "models": {kind: model_tables()[kind]},
    }
    firm = {"asset": 100, "debt": 50, "rate": 0.04}
    yield study | {"firm": firm, "sample": {"trading_noise": [0, 0.01]}}
    yield study | {"firm": firm | {"initial_maturity": 2, "debt_volatility": 0.1}}
    yield study | {"firm": firm | {"barrier": 40}, "default": "first_passage"}


def _book(study: str, firms: int, **columns: Any) -> Scenario:
    loans = {"firm": [f"F{firm}" for firm in range(firms)], "exposure": np.arange(1.0, firms + 1), "lgd": 0.4}
    holdings = pd.DataFrame(loans | {"market": 0.4, "sector_1": np.linspace(0, 0.3, firms)} | columns)
    book = {"study": study, "paths": PATHS, "holdings": holdings, "factors": ["market", "sector_1"]}
    return book | ({"periods": 2} if "periods" in _fields(study) else {})


def _books(study: str) -> Iterator[Scenario]:
    book = _book(study, 6, pd=np.linspace(0.01, 0.1, 6))
    yield book | {"factors": ["market"]}
    yield book | {"lgd_deviation": 0.2}
    yield _book(study, 3, pd=0.05, parent=["", "F0", "F1"]) | {"parent": True, "factors": ["market"]}
    ratings = {"ratings": ["A", "B", "D"], "transitions": [[0.9, 0.09, 0.01], [0.1, 0.8, 0.1], [0, 0, 1]]}
    yield _book(study, 6, rating=["A", "B"] * 3) | ratings
    yield _book(study, 2, rating="B", parent="F0") | ratings | {"parent": True}
    for scenario in small_scenarios(study).values():
        if "lgd_deviation" in scenario:
            yield {key: value for key, value in scenario.items() if not key.startswith("lgd_")}
    if "contributions" in _fields(study):
        yield book | {"contributions": list(get_args(get_args(_fields(study)["contributions"].annotation)[0]))}


def _structural(study: str, kind: str) -> Iterator[Scenario]:
    book = _book(study, 3, model=kind, asset=100.0, debt=70.0)
    book |= {"mode": "structural", "rate": 0.04, "models": {kind: model_tables()[kind]}}
    for factors in (book["factors"], book["factors"][:1]):
        for rule in model_class(kind)._rules:
            yield book | {"default": rule, "factors": factors}
    for table in tables_of(kind)[1:]:
        yield book | {"models": {kind: table}}
    if "elasticity" in model_tables()[kind]:  # with a barrier so near zero, a firm is walked step by step
        steep = {kind: model_tables()[kind] | {"elasticity": 0.0}}
        yield book | {"models": steep, "default": "first_passage", "holdings": book["holdings"].assign(barrier=0.1)}
    yield book | {"stresses": {"fall": {"equity_scale": 0.5}}}
    yield book | {"common_jumps": {"jump_rate": 1, "jump_mean": -0.1}}
