"""Small calls of the public functions."""

import contextlib
import inspect
from typing import Any

import numpy as np

from mcengine.api.diagnose import diagnose
from mcengine.api.fit import fit, fit_snapshot
from mcengine.api.portfolio_formulas import default_count_distribution, joint_default_probability
from mcengine.api.portfolio_statistics import fit_asset_correlation, risk_measures
from mcengine.api.simulate import simulate
from mcengine.errors import InputError
from mcengine.estimators.registry import find_estimator
from mcengine.models.registry import model_class
from mcengine.rehearsals.examples import equity, model_tables

_BALANCE_SHEET: dict[str, Any] = {"total_assets": 130.0, "other_liabilities": 20.0}
_FIRM = {"asset": 100.0, "debt": 70.0, "horizon": 1.0, "rate": 0.04}


def cost_of(estimator: str) -> float:
    return find_estimator(estimator).cost


def fit_series(estimator: str, **options: Any) -> None:
    needed = {name: _BALANCE_SHEET[name] for name in find_estimator(estimator).needs}
    arguments: dict[str, Any] = {"debt": 70.0, "rate": 0.04, "estimator": estimator}
    fit(equity(), **arguments | needed | options)


def fit_every_way(estimator: str) -> None:
    fit_series(estimator)
    rising = np.where(np.arange(len(equity())) < 100, 70.0, 80.0)
    ways: list[dict[str, Any]] = [{"asset_series": True, "default": "first_passage"}, {"payout": 0.02}]
    ways += [{"correction": "bootstrap", "resamples": 2, "level": 0.3}, {"correction": "jackknife"}]
    ways += [{"debt": rising, "debt_changes": way} for way in find_estimator(estimator).debt_changes]
    for options in ways:
        with contextlib.suppress(InputError):
            fit_series(estimator, **options)
    if find_estimator(estimator).claims:  # only its bootstrap prices equity
        fit_series(estimator, correction="bootstrap", resamples=2)
    if find_estimator(estimator).fit_snapshot:
        for value in (40.0, np.array([40.0, 50.0])):
            fit_snapshot(value, 0.4, 70.0, 0.04, estimator=estimator)


def _model(kind: str) -> Any:
    return model_class(kind)(**model_tables()[kind])


def simulate_model(kind: str) -> None:
    with contextlib.suppress(InputError):  # it has no assets
        simulate(_model(kind), 100.0, steps_per_year=12, paths=2).compute(scheduler="synchronous")


def use_model(kind: str) -> None:
    """Each public method that asks only for a firm, under each rule, on a number and on an array."""
    model = _model(kind)
    for name, method in inspect.getmembers(type(model), inspect.isfunction):
        parameters = dict(list(inspect.signature(method).parameters.items())[1:])
        required = {key for key, one in parameters.items() if one.default is one.empty}
        if name.startswith("_") or not required <= _FIRM.keys():
            continue
        firm = {key: _FIRM[key] for key in _FIRM.keys() & parameters.keys()}
        for rule in [{"default": rule} for rule in model._rules] if "default" in parameters else [{}]:
            for scale in (1.0, np.linspace(0.5, 1, 40)):
                with contextlib.suppress(InputError):
                    method(model, **firm | rule | {key: firm[key] * scale for key in firm.keys() & {"debt"}})
    simulate_model(kind)
    with contextlib.suppress(InputError):
        simulate(model, 100.0, paths=2).compute(scheduler="synchronous")


def use_other_functions() -> None:
    default_count_distribution(np.array([0.01, 0.02]), 0.2)
    default_count_distribution(0.01, 0.2, 10)
    joint_default_probability(0.01, 0.02, 0.2)
    fit_asset_correlation([1, 5, 0, 9], [200] * 4)
    risk_measures(equity(), 0.9)
    diagnose(equity(), resamples=19)
