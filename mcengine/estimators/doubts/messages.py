"""The warnings about a set of fits, from their sample and their stored outputs alone."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from mcengine.estimators.base import LEVEL, Estimates, Estimator, Options
from mcengine.estimators.doubts.plausibility import MODELS, REASONS, implausible
from mcengine.estimators.driver import screened
from mcengine.estimators.risk import has_high_barrier, parameter_domain
from mcengine.estimators.sample import BALANCE_SHEET, Sample, Snapshot
from mcengine.estimators.status import Status, failed
from mcengine.models.registry import model_class

# This share of the variance overstates the volatility by an eighth.
MUCH_OF_THE_VARIANCE = 0.2
_MOST_NAMED = 5
# The rough share picks out the fits, and so many of the highest are then measured exactly.
_MOST_MEASURED = 32
_BAD_INPUTS = {
    Status.BAD_TOTAL_ASSETS: "total_assets is below debt plus other_liabilities on some day, or not above 0, for {}. "
    "Give all three in one unit, and count no liability twice.",
    Status.MISSING_TOTAL_ASSETS: "total_assets is missing for {}. Give it up to the last day.",
    Status.BAD_OTHER_LIABILITIES: "other_liabilities is negative or infinite on some day for {}. Give 0 for none.",
    Status.MISSING_OTHER_LIABILITIES: "other_liabilities is missing for {}. Give 0 for none.",
    Status.BAD_PAYOUT: "payout is outside 0 to 1 for {}. Give 0.02 for 2% of the assets a year.",
    Status.MISSING_PAYOUT: "payout is missing for {}. Give 0 for none.",
    Status.BAD_SHARES: "shares is not above 0, or is infinite, on some day for {}. Give NaN where it is not known.",
}


@dataclass(frozen=True)
class Names:
    """How a message calls a fit, given its place; and a day, given the fit's place and the sample's column."""

    fit: Callable[[int], str]
    day: Callable[[int, int], str]


def _listed(rows: ndarray, describe: Callable[[int], str], count: int | None = None) -> str:
    more = (len(rows) if count is None else count) - min(len(rows), _MOST_NAMED)
    return ", ".join(map(describe, rows[:_MOST_NAMED].tolist())) + (f" and {more:,} more" if more else "")


def doubts(
    estimator: Estimator, data: Sample | Snapshot, options: Options, found: Estimates, names: Names
) -> Iterator[str]:
    """`found` is what `estimate` gave for these arguments. Nothing is fitted again but by Merton's model."""
    yield from _spoiled_fits(estimator, options, found["status"], names)
    rows = np.flatnonzero(~failed(found["status"]))
    if isinstance(data, Snapshot) or not rows.size:
        return
    sample = screened(estimator, data, options.debt_changes)[1]
    if len(rows) < len(sample):
        sample, found, options = sample.take(rows), {name: found[name][rows] for name in found}, options.take(rows)
    kept = Names(lambda row: names.fit(rows[row]), lambda row, column: names.day(rows[row], column))
    yield from _debt_steps(estimator, sample, options, found, kept)
    if "barrier" in estimator.parameters and options.default == "maturity":
        yield from _ignored_barriers(estimator, sample, options, found, kept)
    if estimator.model in MODELS:
        yield from _implausible_fits(estimator, sample, found, kept)


def unused_inputs(estimators: list[Estimator], options: Options, given: Collection[str]) -> list[str]:
    """What none of these estimators uses, of the PD's drift and of the optional inputs that are `given`."""
    first, said = estimators[0].name, []
    takes_drift = ("drift" not in one.parameters and hasattr(model_class(one.model), "drift") for one in estimators)
    if options.drift is not None and not any(takes_drift):
        said.append(f"drift is not used: {first} has its own. To set an estimated one, give fixed={{'drift': x}}.")
    elif options.drift is not None and "drift" in options.fixed:
        said.append("drift is not used, because fixed has one too. Give one of them.")
    if "shares" in given and not any(one.takes_financing(options.debt_changes) for one in estimators):
        said.append(f'shares is not used by {first}. Use mle_adjusted, or debt_changes = "financing".')
    if "payout" in given and all(one.name == "qgaussian_proxy" for one in estimators):
        said.append(f"payout is not used: {first} prices nothing, and its model has no drift.")
    unused = (name for name in BALANCE_SHEET if name in given and not any(name in one.needs for one in estimators))
    return said + [f"{name} is not used by {first}. Use mle_duan_wang, or leave it out." for name in unused]


def _spoiled_fits(estimator: Estimator, options: Options, status: ndarray, names: Names) -> Iterator[str]:
    if status.max(initial=0) <= Status.ESTIMATOR_RAISED:
        return
    for reason, text in _BAD_INPUTS.items():
        if (rows := np.flatnonzero(status == reason)).size:
            yield f"{text.format(_listed(rows, names.fit))} Those fits are NaN."
    for name, values in options.fixed.items():
        if np.ndim(values):
            yield from _bad_fixed_values(estimator, name, values, names)


def _bad_fixed_values(estimator: Estimator, name: str, values: ndarray, names: Names) -> Iterator[str]:
    domain = parameter_domain(estimator, name)
    if (rows := np.flatnonzero(np.isnan(values))).size:
        yield f"fixed.{name} has no value for {_listed(rows, names.fit)}. Give one for each firm. Those fits are NaN."
    if (rows := np.flatnonzero(~domain.holds(values) & ~np.isnan(values))).size:
        firms = _listed(rows, lambda row: f"{names.fit(row)} ({values[row]:g})")
        yield f"fixed.{name} is out of range for {firms}: it must be {domain._rule()}. Those fits are NaN."


def _debt_steps(
    estimator: Estimator, sample: Sample, options: Options, found: Estimates, names: Names
) -> Iterator[str]:
    from mcengine.estimators.doubts.debt_steps import debt_steps
    from mcengine.estimators.merton.solver import Method, solve

    volatility, counted = found["volatility"], estimator.fits_asset_returns and not sample.financing
    for name in ("debt", *estimator.needs):
        if sample.inputs[name].shape[1] == 1:
            continue
        if counted and (
            estimator.model in MODELS or "barrier" in estimator.parameters or "volatility" in options.fixed
        ):
            volatility = solve(sample, Method.KMV)["volatility"]  # its own is not that of the returns
        rough, suspect = debt_steps(sample.replace(debt=sample.inputs[name]), volatility, exact=False)
        yield from _suspect_steps(name, sample, suspect, names)
        rows = np.flatnonzero(rough > MUCH_OF_THE_VARIANCE / 2)
        if counted and rows.size:
            yield from _variance_of_steps(estimator, sample, volatility, rows, rough, names)


def _variance_of_steps(
    estimator: Estimator, sample: Sample, volatility: ndarray, rows: ndarray, rough: ndarray, names: Names
) -> Iterator[str]:
    from mcengine.estimators.doubts.debt_steps import debt_steps

    rows = rows[np.argpartition(-rough[rows], min(_MOST_MEASURED, len(rows) - 1))]
    share, measured, others = np.zeros(len(sample)), rows[:_MOST_MEASURED], rows[_MOST_MEASURED:]
    share[measured] = debt_steps(sample.take(measured), volatility[measured])[0]
    worst = measured[np.argsort(-share[measured], kind="stable")]
    worst = worst[share[worst] > MUCH_OF_THE_VARIANCE]
    if worst.size:
        unmeasured = int(np.count_nonzero(rough[others] > MUCH_OF_THE_VARIANCE))
        firms = _listed(worst, lambda row: f"{share[row]:.0%} for {names.fit(row)}", len(worst) + unmeasured)
        yield (
            f"Steps in debt carry much of the variance in {'about ' * bool(unmeasured)}{len(worst) + unmeasured:,} of "
            f"{len(sample):,} fits by {estimator.name}: {firms}. It counts borrowing as a return on the assets, which "
            'overstates their volatility and the PD. Use mle_adjusted, or debt_changes = "financing".'
        )


def _suspect_steps(name: str, sample: Sample, columns: ndarray, names: Names) -> Iterator[str]:
    def describe(row: int) -> str:
        values = np.broadcast_to(sample.inputs[name], sample.equity.shape)[sample.windows[row, 0]]
        old, new = values[columns[row] - 1 : columns[row] + 1]
        day = names.day(row, int(sample.given_columns(columns[row])))
        return f"{names.fit(row)} on {day} (from {old:,.6g} to {new:,.6g}, {max(new / old, old / new):,.0f} times)"

    if (rows := np.flatnonzero(columns >= 0)).size:
        yield f"{name} leaps for {_listed(rows, describe)}. Check that each value is in the unit of the equity."


def _ignored_barriers(
    estimator: Estimator, sample: Sample, options: Options, found: Estimates, names: Names
) -> Iterator[str]:
    from mcengine.models.assets.gbm.model import GBM

    model = GBM(drift=found["drift"], volatility=found["volatility"], payout=sample.payout)
    firm = found["asset"], sample.last("debt"), options.horizon
    at_maturity = model.default_probability(*firm)
    touched = model.default_probability(*firm, "first_passage", barrier=found["barrier"])
    counted = has_high_barrier(estimator, found, firm[1]) & options.count_high_barrier

    def listed(chosen: ndarray) -> str:
        # Those whose barrier the data bear out come first.
        rows = np.lexsort([at_maturity - touched, found["likelihood_ratio_p"] > LEVEL])
        return _listed(
            rows[chosen[rows]], lambda row: f"{names.fit(row)} ({touched[row]:.2g} against {at_maturity[row]:.2g})"
        )

    if counted.any():
        yield (
            f"{estimator.name} found a barrier above the debt, so pd counts a touch of it, and not only ending below "
            f'the debt, for {listed(counted)}. Give default = "first_passage" or "maturity" for one rule throughout.'
        )
    if (ignored := ~counted & (touched > 1.1 * at_maturity)).any():
        yield (
            f"The pd of {estimator.name} is that of ending below the debt, and ignores the barrier that it fitted. "
            f'Counting a touch of it gives more for {listed(ignored)}. Give default = "first_passage" for that.'
        )


def _implausible_fits(estimator: Estimator, sample: Sample, found: Estimates, names: Names) -> Iterator[str]:
    flagged = np.flatnonzero(found["status"] != Status.OK)
    if not flagged.size:
        return
    by_reason = implausible(sample.take(flagged), {name: found[name][flagged] for name in found})
    reasons = [
        f"{text} for {_listed(flagged[rows], names.fit)}"
        for text, rows in zip(REASONS, by_reason, strict=True)
        if rows.any()
    ]
    if reasons:
        unfinanced = not sample.financing and sample.debt.shape[1] > 1
        yield (
            f"{by_reason.any(axis=0).sum():,} of {len(sample):,} fits by {estimator.name} are flagged as implausible: "
            f"{'; '.join(reasons)}. Do not use their PDs. "
            + 'Give bounds = "plausible"'
            + ' and debt_changes = "financing"' * unfinanced
            + ", or use mle_adjusted."
        )
