"""The warnings of estimators whose firm closes at a given barrier, or at a boundary that its owners choose."""

from collections.abc import Collection, Iterator

import numpy as np
from numpy import ndarray

from mcengine.estimators.base import Estimator, Options
from mcengine.estimators.fit_warnings.wording import Doubt, Names, doubt
from mcengine.estimators.sample import Sample, Snapshot
from mcengine.estimators.status import Status

_ASSUMED = {"coupon": "the rate times the debt", "tax_rate": "0", "bankruptcy_cost": "0"}
# A debt so many times a barrier of at most 1 suggests that the barrier was meant as a share of it.
_FAR_ABOVE = 20


def assumed_terms(name: str, fixed: Collection[str]) -> Iterator[str]:
    if assumed := [f"{term} as {value}" for term, value in _ASSUMED.items() if term not in fixed]:
        yield f"{name} takes {', '.join(assumed)}. Give the terms of the debt in fixed."


def barrier_is_share(data: Sample | Snapshot, options: Options) -> ndarray:
    barrier = options.fixed.get("barrier", 0.0)
    return (barrier > 0) & (barrier <= 1) & (data.last("debt") > _FAR_ABOVE * barrier)


def closing_doubts(
    estimator: Estimator, data: Sample | Snapshot, options: Options, status: ndarray, names: Names
) -> Iterator[Doubt]:
    name, at_maturity = estimator.name, options.default == "maturity" and not options.count_high_barrier
    if estimator.claims:
        yield from (doubt("{text}", text=text) for text in assumed_terms(name, options.fixed))
        if at_maturity:
            yield doubt(
                'default = "maturity" is not used by {name}, whose pd is always that of touching its boundary. '
                'Give default = "first_passage".',
                name=name,
            )
        return
    if at_maturity:
        yield doubt(
            "The pd of {name} is that of ending below the debt, and ignores its barrier. "
            'Give default = "first_passage" to count a touch of it.',
            name=name,
        )
    if (rows := np.flatnonzero(barrier_is_share(data, options))).size:
        yield doubt(
            "barrier is at most 1, and far below the debt, for {fits}. It is an amount of money, not a share: "
            "multiply a share by the debt.",
            fits=names.listing(rows),
        )
    if (rows := np.flatnonzero(status == Status.NOT_CONVERGED)).size:
        yield doubt(
            "{name} has no solution for {fits}: so near the barrier, no asset volatility makes the equity as "
            "calm as it is. Give a lower barrier, such as the amount that creditors would recover. "
            "Those fits are NaN.",
            name=name,
            fits=names.listing(rows),
        )
    if (rows := np.flatnonzero(status == Status.NOT_IDENTIFIED)).size:
        yield doubt(
            "{name} has two solutions for {fits}. The results are those of the higher asset volatility, and "
            "other_volatility is the lower, with assets nearer to the barrier. A lower barrier leaves only one.",
            name=name,
            fits=names.listing(rows),
        )
