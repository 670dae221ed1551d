"""Closed forms for portfolios. Those for pairs and for Vasicek's limit broadcast as the models' closed forms do."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import ndarray
from scipy.special import ndtri

from mcengine.errors import InputError
from mcengine.models.broadcasting import broadcast
from mcengine.models.domains import FRACTION, POSITIVE, Domain, Numbers, as_floats
from mcengine.portfolio import formulas, matrices
from mcengine.portfolio.formulas import BASEL_MATURITY
from mcengine.portfolio.one_factor import MOST_FIRMS, MOST_WORK, OneFactor

_CORRELATION = Domain(low=-1, high=1, advice="Give a fraction, not a percentage.")


LEVEL = Domain(low=0, high=1, open_low=True, open_high=True, advice="Give 0.999 for 99.9%.")


_DOMAINS = {
    "asset_correlation": _CORRELATION,
    "default_correlation": _CORRELATION,
    "level": LEVEL,
    "maturity": POSITIVE.because("Give the years left."),
}


def joint_default_probability(pd: Numbers, other_pd: Numbers, asset_correlation: Numbers) -> Numbers:
    """The probability that two firms both default, when their assets are jointly normal."""
    return _evaluate(formulas.joint_pd, pd=pd, other_pd=other_pd, asset_correlation=asset_correlation)


def default_correlation(pd: Numbers, other_pd: Numbers, asset_correlation: Numbers) -> Numbers:
    """The correlation of two firms' default indicators, when their assets are jointly normal.

    It is 0 where a PD is 0 or 1.
    """
    return _evaluate(formulas.indicator_correlation, pd=pd, other_pd=other_pd, asset_correlation=asset_correlation)


def asset_correlation(
    pd: Numbers, other_pd: Numbers, default_correlation: Numbers = None, *, joint_probability: Numbers = None
) -> Numbers:
    """The asset correlation that gives two firms a default correlation, or else a joint default probability."""
    if (default_correlation is None) == (joint_probability is None):
        raise InputError("Give either default_correlation or joint_probability, and not both.")
    if joint_probability is None:
        return _evaluate(
            formulas.from_default_correlation, pd=pd, other_pd=other_pd, default_correlation=default_correlation
        )
    return _evaluate(formulas.from_joint_probability, pd=pd, other_pd=other_pd, joint_probability=joint_probability)


def vasicek_quantile(pd: Numbers, correlation: Numbers, level: Numbers = 0.999) -> Numbers:
    """The share of an infinitely fine one-factor portfolio that defaults, at a confidence level (Vasicek's limit)."""
    return _evaluate(formulas.vasicek_quantile, pd=pd, correlation=correlation, level=level)


def vasicek_cdf(pd: Numbers, correlation: Numbers, share: Numbers) -> Numbers:
    """The probability that no more than this share of an infinitely fine one-factor portfolio defaults."""
    return _evaluate(formulas.vasicek_cdf, pd=pd, correlation=correlation, share=share)


def basel_capital(pd: Numbers, lgd: Numbers = 0.45, maturity: Numbers = BASEL_MATURITY) -> Numbers:
    """Basel II IRB capital for a unit of corporate exposure. The risk weight is 12.5 times this.

    As the rules say, the one-year PD is at least 0.03% and the maturity is held between 1 and 5 years.
    """
    return _evaluate(formulas.basel_capital, pd=pd, lgd=lgd, maturity=maturity)


def default_count_distribution(pd: Numbers, correlation: Numbers, firms: int | None = None) -> np.ndarray:
    """The exact probabilities of 0, 1, 2 and more defaults under one Gaussian factor.

    `pd` and `correlation`, the share of a firm's variance that the factor explains, each hold one value for every
    firm, or one for all the `firms`. Labelled values are matched by label.
    """
    for name, value in (("pd", pd), ("correlation", correlation)):
        FRACTION.check(name, value)
    if firms is not None and (isinstance(firms, bool) or not isinstance(firms, int | np.integer) or firms < 1):
        raise InputError(f"firms = {firms!r}: it must be a whole number, 1 or more.")
    if max(firms or 0, np.size(pd), np.size(correlation)) > MOST_FIRMS:
        raise InputError(f"The exact law is for up to {MOST_FIRMS:,} firms. For more, use vasicek_cdf.")
    try:
        pd, correlation, _ = np.broadcast_arrays(*_aligned(pd, correlation), [0] * (firms or 1))
    except ValueError:
        raise InputError("pd, correlation and firms differ in length. Give one value a firm, or one for all.") from None
    if pd.ndim != 1 or not pd.size or np.isnan(pd + correlation).any():
        raise InputError(
            "pd and correlation must be numbers or flat lists, with no missing value. If both have labels, give them "
            "the same firms."
        )
    if (correlation == 1).all():
        return -np.diff(np.r_[1.0, np.sort(pd)[::-1], 0.0])
    model, units = OneFactor(ndtri(pd), np.sqrt(correlation), np.sqrt(1 - correlation)), np.ones(len(pd), np.int64)
    if model.work(units) > MOST_WORK:
        raise InputError(
            f"The exact law of {len(pd):,} firms at correlation {correlation.max():.10g} would take too long. "
            "Use vasicek_cdf, or simulate it in a portfolio study."
        )
    return model.distribution(units)


def _aligned(pd: Numbers, correlation: Numbers) -> list[ndarray]:
    """Firm by firm, with NaN where either is masked or lacks the firm."""
    given = {"pd": pd, "correlation": correlation}
    found = broadcast(lambda pd, correlation: pd, given), broadcast(lambda pd, correlation: correlation, given)
    return [as_floats(name, values) for name, values in zip(given, found, strict=True)]


def nearest_correlation(matrix: Any) -> Any:
    """The correlation matrix nearest to a symmetric one in the Frobenius norm.

    It alternates between the positive semi-definite matrices and those with a unit diagonal, with Dykstra's
    correction (Higham, 2002). A DataFrame keeps its labels.
    """
    try:
        values = np.array(matrix, dtype=float)
    except (TypeError, ValueError):
        raise InputError("matrix must hold numbers, in rows of one length.") from None
    if values.ndim != 2 or values.shape[0] != values.shape[1] or not values.size:
        raise InputError(f"matrix has shape {values.shape}: it must be square. Give one row and one column a name.")
    current = matrices.checked_entries(
        values, [str(label) for label in getattr(matrix, "columns", range(len(values)))], "matrix"
    )
    nearest = matrices.nearest_valid(current)
    return type(matrix)(nearest, matrix.index, matrix.columns) if hasattr(matrix, "columns") else nearest


def _evaluate(formula: Callable[..., ndarray], **arguments: Numbers) -> Numbers:
    for name, value in arguments.items():
        _DOMAINS.get(name, FRACTION).check(name, value)
    return broadcast(formula, arguments)
