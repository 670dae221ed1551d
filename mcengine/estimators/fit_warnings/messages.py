"""The warnings about a set of fits, from their sample and their stored outputs alone."""

from collections.abc import Collection, Iterator

import numpy as np
from numpy import ndarray

from mcengine.estimators.base import NOISE, Estimates, Estimator, Options
from mcengine.estimators.driver import screened
from mcengine.estimators.fit_warnings.closing import closing_doubts
from mcengine.estimators.fit_warnings.plausibility import MODELS, REASONS, implausible
from mcengine.estimators.fit_warnings.selection import (
    Barriers,
    counts_steps,
    evenly_spaced,
    is_flagged,
    stepping_inputs,
    weighs_barriers,
)
from mcengine.estimators.fit_warnings.share_counts import has_share_counts, lacks_counts, splits_with_jumps
from mcengine.estimators.fit_warnings.step_messages import step_doubts
from mcengine.estimators.fit_warnings.wording import Clauses, Count, Doubt, Listing, Names, doubt, worded
from mcengine.estimators.options import lacks_drift, may_be_fixed, takes_drift
from mcengine.estimators.risk import parameter_domain
from mcengine.estimators.sample import BALANCE_SHEET, Sample, Snapshot
from mcengine.estimators.status import Status, failed
from mcengine.numerics.small_arrays import all_of, any_of

_NO_VALUE = "{name} has no value for {fits}. Give one for each firm. Those fits are NaN."
_BAD_INPUTS = {
    Status.BAD_TOTAL_ASSETS: "total_assets is below debt plus other_liabilities on some day, or not above 0, for "
    "{fits}. Give all three in one unit, and count no liability twice. If book equity is negative, use mle_adjusted.",
    Status.MISSING_TOTAL_ASSETS: "total_assets is missing for {fits}. Give it up to the last day.",
    Status.BAD_OTHER_LIABILITIES: "other_liabilities is negative or infinite on some day for {fits}. Give 0 for none.",
    Status.MISSING_OTHER_LIABILITIES: "other_liabilities is missing for {fits}. Give 0 for none.",
    Status.BAD_PAYOUT: "payout is outside 0 to 1 for {fits}. Give 0.02 for 2% of the assets a year.",
    Status.MISSING_PAYOUT: "payout is missing for {fits}. Give 0 for none.",
    Status.BAD_SHARES: "shares is not above 0, or is infinite, on some day for {fits}. Give NaN where it is not known.",
}


def doubts(
    estimator: Estimator, data: Sample | Snapshot, options: Options, found: Estimates, names: Names
) -> Iterator[str]:
    """`found` is what `estimate` gave for these arguments. Only a few are fitted again, and by Merton's model."""
    said = list(unworded_doubts(estimator, data, options, found, names, leaps=True))
    if said:
        yield from worded(said, int(np.count_nonzero(~failed(found["status"]))))


def unworded_doubts(
    estimator: Estimator, data: Sample | Snapshot, options: Options, found: Estimates, names: Names, leaps: bool
) -> Iterator[Doubt]:
    """Without `leaps`, a debt in the wrong unit is left to the caller."""
    lost = failed(found["status"])
    if any_lost := any_of(lost):
        yield from _spoiled_fits(estimator, options, found["status"], names)
    yield from _drifts_in_percent(options)
    if estimator.claims or estimator.usual_default:
        yield from closing_doubts(estimator, data, options, found["status"], names)
    if NOISE in estimator.parameters and (rows := np.flatnonzero(found["status"] == Status.NOT_IDENTIFIED)).size:
        yield doubt(
            "{name} cannot tell the volatility from the noise for {fits}, whose pd then means "
            "nothing. Give a longer series, or give trading_noise in fixed.",
            name=estimator.name,
            fits=names.listing(rows),
        )
    if isinstance(data, Snapshot) or all_of(lost):
        return
    data = data.with_financing(estimator.takes_financing(options.debt_changes))
    scans = (leaps or counts_steps(estimator, data)) and stepping_inputs(estimator, data)
    if not (scans or has_share_counts(data) or weighs_barriers(estimator, options) or estimator.model in MODELS):
        return
    if all_of((found["observations"] == data.observations) | lost):  # there is no gap to close
        sample = data
    else:
        sample = screened(estimator, data, options.debt_changes)[1]
    if any_lost:
        rows = np.flatnonzero(~lost)
        sample, found, options = sample.take(rows), {name: found[name][rows] for name in found}, options.take(rows)
        names = names.take(rows)
    if scans:
        yield from step_doubts(estimator, sample, options, found, names, leaps)
    if has_share_counts(sample):
        yield from _share_counts(sample, names)
    if weighs_barriers(estimator, options):
        yield from _ignored_barriers(estimator, Barriers.of(estimator, sample, options, found), names)
    if estimator.model in MODELS:
        yield from _implausible_fits(estimator, sample, found, names)


def unused_inputs(estimators: list[Estimator], options: Options, given: Collection[str]) -> list[str]:
    """What none of these estimators uses, of the PD's drift and of the optional inputs that are `given`."""
    first, said = estimators[0].name, []
    if options.drift is not None and not any(map(takes_drift, estimators)):
        said.append(f"drift is not used: {first} has its own. To set an estimated one, give fixed={{'drift': x}}.")
    elif options.drift is not None and "drift" in options.fixed:
        said.append("drift is not used, because fixed has one too. Give one of them.")
    if "shares" in given and not any(one.takes_financing(options.debt_changes) for one in estimators):
        said.append(f'shares is not used by {first}. Use mle_adjusted, or debt_changes = "financing".')
    if "payout" in given and all(one.name == "qgaussian_proxy" for one in estimators):
        said.append(f"payout is not used: {first} prices nothing, and its model has no drift.")
    unused = [name for name in BALANCE_SHEET if name in given and not any(name in one.needs for one in estimators)]
    return said + [f"{name} is not used by {first}. Use mle_duan_wang, or leave it out." for name in unused]


def _spoiled_fits(estimator: Estimator, options: Options, status: ndarray, names: Names) -> Iterator[Doubt]:
    if status.max(initial=0) <= Status.ESTIMATOR_RAISED:
        return
    for reason, text in _BAD_INPUTS.items():
        if (rows := np.flatnonzero(status == reason)).size:
            yield doubt(f"{text} Those fits are NaN.", fits=names.listing(rows))
    if (rows := np.flatnonzero(lacks_drift(options) & (status == Status.MISSING_FIXED))).size:
        yield doubt(_NO_VALUE, name="drift", fits=names.listing(rows))
    for name, values in options.fixed.items():
        if np.ndim(values):
            yield from _bad_fixed_values(estimator, name, values, names)


def _drifts_in_percent(options: Options) -> Iterator[Doubt]:
    """One firm's drift may be extreme, as a fitted one often is, but not those of most."""
    for name, drift in (("drift", options.drift), ("fixed.drift", options.fixed.get("drift"))):
        if drift is not None and not isinstance(drift, str):
            sizes = np.abs(np.atleast_1d(drift))
            text = f"{name} is beyond 100% a year for most fits. Divide percentages by 100: give 0.08 for 8%."
            yield Doubt(text, votes=int(np.count_nonzero(sizes > 1) - np.count_nonzero(sizes <= 1)))


def _bad_fixed_values(estimator: Estimator, name: str, values: ndarray, names: Names) -> Iterator[Doubt]:
    domain = parameter_domain(estimator, name)
    if (rows := np.flatnonzero(np.isnan(values))).size:
        yield doubt(_NO_VALUE, name=f"fixed.{name}", fits=names.listing(rows))
    if (rows := np.flatnonzero(~may_be_fixed(estimator, name, values) & ~np.isnan(values))).size:
        yield doubt(
            "fixed.{name} is out of range for {fits}: it must be {rule}. Those fits are NaN.",
            name=name,
            fits=names.listing(rows, lambda row: f"{names.fit(row)} ({values[row]:g})"),
            rule=domain._rule(),
        )


def _share_counts(sample: Sample, names: Names) -> Iterator[Doubt]:
    def describe(row: int) -> str:
        before, after = sample.equity[sample.windows[row, 0], columns[row] - 1 : columns[row] + 1]
        day = names.day(row, int(sample.given_columns(columns[row])))
        return f"{names.fit(row)} ({after / before - 1:+.0%} on {day})"

    if (rows := np.flatnonzero(lacks_counts(sample))).size:
        yield doubt(
            "shares has no count for {fits}, so any new shares there count as a return.", fits=names.listing(rows)
        )
    if (rows := np.flatnonzero((columns := splits_with_jumps(sample)) >= 0)).size:
        yield doubt(
            "A change in the count of shares is taken for a split, yet the market value moved with it, for "
            "{fits}. That move counts as a return. If shares were also issued or bought "
            "back, give counts and prices that are adjusted for the split.",
            fits=names.listing(rows, describe),
        )


def _ignored_barriers(estimator: Estimator, barriers: Barriers, names: Names) -> Iterator[Doubt]:
    at_maturity, touched, counted, ignored, unproven = barriers

    def listing(chosen: ndarray) -> Listing:
        # Those whose barrier the data bear out come first.
        rows = np.lexsort([at_maturity - touched, unproven])
        return names.listing(
            rows[chosen[rows]],
            lambda row: f"{names.fit(row)} ({touched[row]:.2g} against {at_maturity[row]:.2g})",
            rank=lambda row: (unproven[row], at_maturity[row] - touched[row]),
        )

    if counted.any():
        yield doubt(
            "{name} found a barrier above the debt, so pd counts a touch of it, and not only ending below "
            'the debt, for {fits}. Give default = "first_passage" or "maturity" for one rule throughout.',
            name=estimator.name,
            fits=listing(counted),
        )
    if ignored.any():
        yield doubt(
            "The pd of {name} is that of ending below the debt, and ignores the barrier that it fitted. "
            'Counting a touch of it gives more for {fits}. Give default = "first_passage" for that.',
            name=estimator.name,
            fits=listing(ignored),
        )


def _implausible_fits(estimator: Estimator, sample: Sample, found: Estimates, names: Names) -> Iterator[Doubt]:
    flagged, weight = evenly_spaced(np.flatnonzero(is_flagged(found)))
    if not flagged.size:
        return
    by_reason = implausible(sample.take(flagged), {name: found[name][flagged] for name in found})
    if by_reason.any():
        reasons = {
            text: names.listing(flagged[rows], count=round(weight * rows.sum()))
            for text, rows in zip(REASONS, by_reason, strict=True)
        }
        unfinanced = not sample.financing and sample.debt.shape[1] > 1
        yield doubt(
            "{count} of {fitted:,} fits by {name} are flagged as implausible: {reasons}. Do not use their PDs. "
            'Give bounds = "plausible"{financing}, or use mle_adjusted.',
            count=Count(round(weight * by_reason.any(axis=0).sum()), "About " * (weight > 1)),
            name=estimator.name,
            reasons=Clauses(reasons),
            financing=' and debt_changes = "financing"' * unfinanced,
        )
