"""Warnings for the keys of a scenario that can have no effect on its result."""

from collections.abc import Iterator

from mcengine.models.process import asset_process
from mcengine.studies.estimator_bias.design import Design
from mcengine.studies.estimator_bias.firms import true_payout
from mcengine.studies.estimator_bias.scenario import debt_moves, report_days, steps_of
from mcengine.studies.estimator_bias.truths import leland_toft

_MAKE_DEBT_MOVE = "Set firm.debt_growth or debt_volatility."
_USE_LAST_DEBT_ALONE = ("jmr_rv", "naive", "miyake_inoue")
_JUMP_SIZES = {"kou": "up_probability, up_decay and down_decay", "merton_jump": "jump_mean and jump_volatility"}


def idle_keys(design: Design) -> Iterator[str]:
    yield from _of_debt(design)
    yield from _of_estimators(design)
    yield from _of_assumptions(design)
    yield from _of_models(design)


def _of_debt(design: Design) -> Iterator[str]:
    cells = [cell.values for cell in design.grid.cells]
    first, moves = cells[0], any(map(debt_moves, cells))
    has_terms = any(one["maturity"] != 1 or one["debt_growth"] or one["debt_volatility"] for one in cells)
    if has_terms and not any(one["debt"] or one["other_liabilities"] for one in cells):
        yield "firm.debt is 0, so its maturity, growth and volatility do nothing. Give the firm some debt."
    elif any(one["other_liabilities"] is not None for one in cells) and not any(
        one["other_liabilities"] for one in cells
    ):
        yield "firm.other_liabilities_share does nothing while firm.other_liabilities is 0. Raise that."
    if first["debt_changes"] and not moves:
        yield f"firm.debt_changes does nothing to constant debt. {_MAKE_DEBT_MOVE}"
    if not (cells := [one for one in cells if one["debt_reports_per_year"]]):
        return
    if not any(map(debt_moves, cells)):
        yield f"sample.debt_reports_per_year does nothing to constant debt. {_MAKE_DEBT_MOVE}"
    elif all(one["debt_reports_per_year"] >= one["steps_per_year"] for one in cells):
        yield "sample.debt_reports_per_year does nothing: every observed day has a report. Put it below steps_per_year."
    elif all(steps_of(one) * one["debt_reports_per_year"] < one["steps_per_year"] for one in cells):
        yield "No report date falls within the sample. Raise sample.debt_reports_per_year or sample.years."


def _of_estimators(design: Design) -> Iterator[str]:
    used = {place for model in design.dims["model"] for place in design.fitting(model)}
    for place, choice in enumerate(design.choices):
        key = f"estimators.{choice.label}"
        if place not in used:
            yield f"{key} fits nothing, because estimators_for lists it for no model. Add it there, or remove it."
        if not choice.debt_changes or choice.own:
            continue
        if choice.kind in _USE_LAST_DEBT_ALONE:
            yield f"{key}.debt_changes does nothing: {choice.kind} uses the last day's debt alone. Leave it out."
        elif not any(debt_moves(cell.values) and report_days(cell.values).size for cell in design.grid.cells):
            yield f"{key}.debt_changes does nothing to constant debt. {_MAKE_DEBT_MOVE}"


def _of_assumptions(design: Design) -> Iterator[str]:
    estimators = {choice.label: choice.estimator() for choice in design.choices}
    for label, assumed in design.assumptions.items():
        maturities = {
            cell.model.maturity
            if estimators[label].model == cell.model._kind == leland_toft.KIND
            else cell.values["maturity"]
            for cell in design.grid.cells
        }
        if assumed.maturity is None and assumed.debt_scale is None:
            yield f"assumptions.{label} is empty. Give it a maturity or a debt_scale."
        if assumed.maturity is not None and maturities == {assumed.maturity}:
            yield f"assumptions.{label}.maturity does nothing: it is the firm's own."


def _of_models(design: Design) -> Iterator[str]:
    cells = design.grid.cells
    if cells[0].values["payout_known"] and not any(map(true_payout, cells)):
        yield "sample.payout_known does nothing, because no model has a payout. Give one, such as payout = 0.02."
    has_outlook = design.default != "maturity" or any(cell.values["horizon"] != 1 for cell in cells)
    has_pd = any(cell.model._kind == leland_toft.KIND or cell.model.has_closed_form(design.default) for cell in cells)
    if has_outlook and not has_pd:
        yield "default and firm.horizon do nothing without a true PD. Give the process a method default_probability."
    for label in design.dims["model"]:
        models = [cell.model for cell in cells if cell.label == label]
        kind = models[0]._kind
        if kind in _JUMP_SIZES and not any(model.jump_rate for model in models):
            yield f"models.{label}.jump_rate is 0, so {_JUMP_SIZES[kind]} do nothing. Raise it, or use gbm."
        elif kind == "heston":
            unused = [set(asset_process(model, 1.0).unused_settings(None)) for model in models]
            yield from (f"models.{label}.{text}" for text in sorted(set.intersection(*unused)))
        elif kind == "kou" and (chances := {model.up_probability for model in models}) in ({0}, {1}):
            idle = "up_decay" if chances == {0} else "down_decay"
            yield f"models.{label}.{idle} does nothing while up_probability is {min(chances):g}."
