"""The warnings about steps in debt: those that carry much of the variance, and leaps that suggest a wrong unit."""

from collections.abc import Iterator

import numpy as np
from numpy import ndarray

from mcengine.estimators.base import Estimates, Estimator, Options
from mcengine.estimators.fit_warnings.selection import (
    MOST_MEASURED,
    MOST_REFITTED,
    MUCH_OF_THE_VARIANCE,
    WORTH_MEASURING,
    counts_steps,
    evenly_spaced,
    needs_plain_fit,
    plain_volatility,
    stepping_inputs,
)
from mcengine.estimators.fit_warnings.wording import Count, Doubt, Names, doubt
from mcengine.estimators.sample import Sample
from mcengine.numerics.small_arrays import any_of

# Windows are nearly the same until this share of their days is new.
_NEW_DAYS = 1 / 16


def step_doubts(
    estimator: Estimator, sample: Sample, options: Options, found: Estimates, names: Names, leaps: bool
) -> Iterator[Doubt]:
    from mcengine.estimators.fit_warnings.debt_steps import debt_steps

    for name in stepping_inputs(estimator, sample):
        volatility, rough = found["volatility"], np.zeros(len(sample))
        scanned = slice(None) if leaps else _unlike_the_next(sample, names.firm)
        some = sample.replace(debt=sample.inputs[name]).take(scanned)
        rough[scanned], suspect = debt_steps(some, volatility[scanned], exact=False)
        weight = len(sample) / len(some)
        if leaps and any_of(suspect >= 0):
            yield from _suspect_steps(name, sample, suspect, names)
        if not counts_steps(estimator, sample) or not any_of(rough):
            continue
        if needs_plain_fit(estimator, options):
            chosen, thinned = evenly_spaced(np.flatnonzero(rough))
            weight *= thinned
            volatility, rough = np.full(len(sample), np.nan), np.zeros(len(sample))
            volatility[chosen] = plain_volatility(sample.take(chosen))
            rough[chosen] = debt_steps(sample.take(chosen), volatility[chosen], exact=False)[0]
        yield from _variance_of_steps(estimator, name, sample, volatility, rough, weight, names)


def _unlike_the_next(sample: Sample, firm: ndarray | None) -> ndarray | slice:
    """Among many fits, one stands for those of its firm whose windows are nearly the same."""
    if firm is None or len(sample) <= MOST_REFITTED:
        return slice(None)
    ends = sample.windows[:, 2] // max(int(sample.observations.mean() * _NEW_DAYS), 1)
    return np.flatnonzero(np.append((ends[1:] != ends[:-1]) | (firm[1:] != firm[:-1]), True))


def _highest(rows: ndarray, rough: ndarray, firm: ndarray | None) -> ndarray:
    """The fits to measure exactly. Among too many, a firm has only its highest."""
    if firm is not None and len(rows) > MOST_MEASURED:
        owner, values = firm[rows], rough[rows]
        firsts = np.flatnonzero(np.append(True, owner[1:] != owner[:-1]))
        peaks = np.repeat(np.maximum.reduceat(values, firsts), np.diff(firsts, append=len(rows)))
        rows = rows[values == peaks]
    return rows[np.argpartition(-rough[rows], min(MOST_MEASURED, len(rows) - 1))][:MOST_MEASURED]


def _variance_of_steps(
    estimator: Estimator,
    stepping: str,
    sample: Sample,
    volatility: ndarray,
    rough: ndarray,
    weight: float,
    names: Names,
) -> Iterator[Doubt]:
    """Each fit with a `rough` share stands for `weight` fits."""
    from mcengine.estimators.fit_warnings.debt_steps import debt_steps

    if not (rows := np.flatnonzero(rough > WORTH_MEASURING)).size:
        return
    share, measured = np.zeros(len(sample)), _highest(rows, rough, names.firm)
    share[measured] = debt_steps(sample.take(measured), volatility[measured])[0]
    worst = measured[np.argsort(-share[measured], kind="stable")]
    worst = worst[share[worst] > MUCH_OF_THE_VARIANCE]
    if worst.size:
        is_high = rough > MUCH_OF_THE_VARIANCE
        count = round(weight * (len(worst) + np.count_nonzero(is_high) - np.count_nonzero(is_high[measured])))
        yield doubt(
            "Steps in debt carry much of the variance in {count} of {fitted:,} fits by {name}: {fits}. It counts "
            "borrowing as a return on the assets, which overstates their volatility and the PD. Use mle_adjusted, or "
            'debt_changes = "financing".',
            stepping=stepping,  # keeps apart the doubts about a bank's several inputs
            count=Count(count, "about " * (count > len(worst))),
            name=estimator.name,
            fits=names.listing(
                worst, lambda row: f"{share[row]:.0%} for {names.fit(row)}", count, lambda row: -share[row]
            ),
        )


def _suspect_steps(name: str, sample: Sample, columns: ndarray, names: Names) -> Iterator[Doubt]:
    def describe(row: int) -> str:
        values = np.broadcast_to(sample.inputs[name], sample.equity.shape)[sample.windows[row, 0]]
        old, new = values[columns[row] - 1 : columns[row] + 1]
        day = names.day(row, int(sample.given_columns(columns[row])))
        return f"{names.fit(row)} on {day} (from {old:,.6g} to {new:,.6g}, {max(new / old, old / new):,.0f} times)"

    fits = names.listing(np.flatnonzero(columns >= 0), describe)
    yield doubt("{name} leaps for {fits}. Check that each value is in the unit of the equity.", name=name, fits=fits)
