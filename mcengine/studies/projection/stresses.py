"""What a projection's stresses add to a portfolio's: paths of the factors, and weights."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mcengine.errors import InputError
from mcengine.studies.portfolio.inputs.files import Inputs
from mcengine.studies.portfolio.stresses import BASE, Changes, is_given
from mcengine.studies.projection.inputs.portfolio import ProjectedPortfolio
from mcengine.studies.projection.macro.link import MacroLink
from mcengine.studies.projection.outlook import Outlook
from mcengine.studies.projection.scenario import Scenario

_ROUNDING = 1e-6
_ROUNDED_WEIGHTS = 0.002
"""Three weights of 0.333 are meant to sum to 1."""


def outlook_of(portfolio: ProjectedPortfolio, label: str, changes: Changes, link: MacroLink | None) -> Outlook:
    scenario = portfolio.scenario
    fixed: dict[str, Sequence[float]] = {name: [value] * scenario.periods for name, value in changes.factors.items()}
    for given, path in scenario.stresses[label].factor_path.items() if label != BASE else ():
        name = portfolio.dependence.names[portfolio.factor(given, f"{changes.key}.factor_path")]
        if name in fixed:
            raise InputError(f"{changes.key} fixes {name!r} twice. Give it once, under factor_path or factors.")
        fixed[name] = [changes.severity * value for value in path]
        if len(path) > scenario.periods:
            portfolio.inputs.notices.append(
                f"{changes.key}.factor_path.{given} has {len(path)} values, and periods = {scenario.periods}. The "
                "later ones count only in the credit losses of loans that live so long."
            )
    if link and label in link.resolved_tables:
        return replace(link.outlook(label, changes.severity), fixed=fixed)
    return Outlook((link and link.persistence) or scenario.persistence or 0.0, fixed=fixed)


def stress_weights(scenario: Scenario, inputs: Inputs) -> np.ndarray | None:
    """Over stresses, the base first. It takes the rest, unless its own table gives it a weight."""
    base = scenario.stresses.get(BASE)
    if base is not None and (keys := [key for key, value in base if key != "weight" and is_given(value)]):
        raise InputError(
            f"stresses.{BASE}.{keys[0]}: {BASE!r} is the unstressed portfolio, and takes only a weight. Rename it."
        )
    given = {label: stress.weight for label, stress in scenario.stresses.items() if stress.weight is not None}
    if not given:
        return None
    total, terms = sum(given.values()), ", ".join(f"{label} {weight:g}" for label, weight in given.items())
    if abs(total - 1) > _ROUNDED_WEIGHTS or (BASE not in given and total < 1 - _ROUNDING and len(given) == 1):
        if total > 1 or BASE in given:
            raise InputError(
                f"The weights of the stresses sum to {total:.6g} ({terms}), and must sum to 1. Correct them. If "
                f"[stresses.{BASE}] gives no weight, the base takes what the others leave."
            )
        given[BASE] = 1 - total
        rest = f"the weights of the stresses sum to {total:.6g} ({terms}), so the base takes the other {1 - total:.6g}."
        inputs.other_reading.append(rest)
        inputs.notices.append(
            f"{rest[0].upper()}{rest[1:]} If that is meant, give [stresses.{BASE}] that weight; or else make them sum "
            "to 1."
        )
    weights = np.array([given.get(label, 0.0) for label in dict.fromkeys([BASE, *scenario.stresses])])
    return weights / weights.sum()
