"""What a default-probability study warns of: results that deserve doubt, and settings that had no effect."""

from collections.abc import Iterator, Mapping

import numpy as np

from mcengine.models.process import AssetProcess
from mcengine.studies.default_probability.design import Design
from mcengine.studies.default_probability.estimates import FEW, Estimates
from mcengine.studies.default_probability.scenario import Firm, Scenario

FALSE_ALARM = 1e-4
"""The chance that a sound run is said to contradict an exact value, however many cells it has."""


def doubtful_results(
    scenario: Scenario, design: Design, found: Estimates, figures: Mapping[str, np.ndarray]
) -> Iterator[str]:
    yield from _contradictions(design, found, figures)
    remedy = "Raise paths" + ("." if scenario.sampling == "importance" else ', or set sampling = "importance".')
    unseen = (found.defaults == 0) & ~design.certain
    if unseen.any():
        where = _where(design, unseen)
        yield f"No defaults were seen in {where}, so only the upper end of the interval says anything. {remedy}"
    unanimous = (found.pd == 1) & (found.pd_se == 0) & ~design.certain & (figures["pd_exact"] != 1)
    if unanimous.any():
        where = _where(design, unanimous)
        yield f"No survivors were seen in {where}, so only the lower end of the interval says anything. Raise paths."
    lopsided = (found.effective_defaults < FEW) & (found.defaults >= 10 * FEW)
    if lopsided.any():
        where = _where(design, lopsided)
        yield f"A few paths carry most of the weight in {where}, so the standard error is rough. {remedy}"
    if scenario.target_relative_error is not None:
        short = ~found.reaches(scenario.target_relative_error) & ~design.certain
        if short.any():
            yield (
                f"target_relative_error = {scenario.target_relative_error:g} was not reached with "
                f"{scenario.paths:,} paths in {_where(design, short)}. {remedy}"
            )


def _contradictions(design: Design, found: Estimates, figures: Mapping[str, np.ndarray]) -> Iterator[str]:
    """Each comparison gets an equal share of the false alarms (Bonferroni), which holds though cells share paths."""
    names = ("pd", "lgd", "spread")
    tail = FALSE_ALARM / 2 / max(sum(np.isfinite(figures[f"{name}_exact"]).sum() for name in names), 1)
    for name in names:
        value, error, exact = (figures[name + suffix] for suffix in ("", "_se", "_exact"))
        flags = found.contradicts_pd(exact, tail) if name == "pd" else found.contradicts_loss(value, error, exact, tail)
        if flags.any():
            first = np.argmax(flags)
            yield (
                f"The simulated {name} contradicts its exact value by more than chance allows in "
                f"{_where(design, flags)}: {value[first]:.6g} ± {error[first]:.2g} against {exact[first]:.6g}. "
                "Rely on the exact value, and try another sampling or, on a grid, more steps_per_year."
            )


def _where(design: Design, flags: np.ndarray) -> str:
    first = design.questions[int(np.argmax(flags))]
    return f"one cell ({first})" if flags.sum() == 1 else f"{flags.sum():,} cells (first: {first})"


def unused_settings(scenario: Scenario, design: Design) -> Iterator[str]:
    firm = scenario.firm
    samplers = {question.cell.label: question.sampler for question in design.questions}
    taken = {"horizon", "rate", *(key for sampler in samplers.values() for key in sampler.firm_keys)}
    given = [key for key, field in Firm.model_fields.items() if getattr(firm, key) != field.default]
    for key in given:
        if key not in taken:
            yield f"firm.{key} has no effect: none of the models takes it. Remove it."
    watched = any(one.case.rule != "maturity" and "barrier" in one.case.firm for one in design.questions)
    if "barrier" in taken and not watched and {"barrier", "barrier_growth"} & set(given):
        yield 'The barrier has no effect under default = "maturity". Add "first_passage" or "monitored".'
    kept = scenario.keep_paths and any(isinstance(sampler, AssetProcess) for sampler in samplers.values())
    if scenario.keep_paths and not kept:
        yield "keep_paths has no effect: none of the models has asset paths. Remove it."
    on_grid = kept or any(run.steps_per_year for run in design.runs)
    if not on_grid and scenario.steps_per_year != Scenario.model_fields["steps_per_year"].default:
        yield (
            f"steps_per_year = {scenario.steps_per_year:,} has no effect: these models and rules are exact without a "
            'grid. Remove it, or use default = "monitored" to check for default on its dates only.'
        )
    for label, sampler in samplers.items():
        if firm.rate is not None and sampler.why_no_spread:
            yield f"models.{label} has no spread: {sampler.why_no_spread}"
        if scenario.sampling == "importance" and not sampler.can_tilt:
            yield f"models.{label} cannot be tilted, so its paths were sampled plainly."
    yield from _unused_parameters(design)


def _unused_parameters(design: Design) -> Iterator[str]:
    """Those that no cell of their model uses. In a sweep, some cells may well leave one idle."""
    idle: dict[str, dict[str, str]] = {}
    for question in design.questions:
        texts = question.sampler.unused_settings(question.cell.values["rate"])
        own = {text.split()[0]: text for text in texts}
        label = question.cell.label
        idle[label] = {name: text for name, text in idle.get(label, own).items() if name in own}
    return (f"models.{label}.{text}" for label, texts in idle.items() for text in texts.values())
