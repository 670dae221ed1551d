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
    r"""Return the probability that two firms both default, when their assets are jointly normal.

    With the PDs :math:`p_1` and :math:`p_2` and the asset correlation :math:`\rho`, it is the bivariate normal
    probability :math:`N_2(N^{-1}(p_1), N^{-1}(p_2); \rho)`. It keeps its relative accuracy far in the tail.

    Parameters
    ----------
    pd : float or array
        The first firm's probability of default, from 0 to 1.
    other_pd : float or array
        The second firm's probability of default, over the same horizon.
    asset_correlation : float or array
        The correlation of the two firms' assets, from -1 to 1.

    Returns
    -------
    float or array
        The joint probability. Arrays broadcast, and labelled ones are matched by label.

    Examples
    --------
    >>> import mcengine as mc
    >>> mc.joint_default_probability(0.01, 0.02, asset_correlation=[0, 0.3, 1]).round(5)
    array([0.0002 , 0.00095, 0.01   ])
    """
    return _evaluate(formulas.joint_pd, pd=pd, other_pd=other_pd, asset_correlation=asset_correlation)


def default_correlation(pd: Numbers, other_pd: Numbers, asset_correlation: Numbers) -> Numbers:
    r"""Return the correlation of two firms' defaults, when their assets are jointly normal.

    With the PDs :math:`p_1` and :math:`p_2`, and the probability :math:`p_{12}` of `mc.joint_default_probability`,
    it is

    .. math::

        \frac{p_{12} - p_1 p_2}{\sqrt{p_1 (1 - p_1) \, p_2 (1 - p_2)}}.

    Parameters
    ----------
    pd : float or array
        The first firm's probability of default, from 0 to 1.
    other_pd : float or array
        The second firm's probability of default, over the same horizon.
    asset_correlation : float or array
        The correlation of the two firms' assets, from -1 to 1.

    Returns
    -------
    float or array
        The correlation of the two default indicators. It is 0 where a PD is 0 or 1.

    Examples
    --------
    Defaults are far less correlated than assets are.

    >>> import mcengine as mc
    >>> round(mc.default_correlation(0.01, 0.02, asset_correlation=0.3), 4)
    0.0541
    """
    return _evaluate(formulas.indicator_correlation, pd=pd, other_pd=other_pd, asset_correlation=asset_correlation)


def asset_correlation(
    pd: Numbers, other_pd: Numbers, default_correlation: Numbers = None, *, joint_probability: Numbers = None
) -> Numbers:
    """Return the asset correlation that gives two firms a default correlation or a joint PD.

    This is the inverse of `mc.default_correlation` and of `mc.joint_default_probability`. Give exactly one of the
    two targets. A target that the two PDs cannot reach raises `mc.InputError`, which names the possible range.

    Parameters
    ----------
    pd : float or array
        The first firm's probability of default, above 0 and below 1.
    other_pd : float or array
        The second firm's probability of default, over the same horizon.
    default_correlation : float or array, optional
        The correlation of the two firms' default indicators.
    joint_probability : float or array, optional
        The probability that both firms default.

    Returns
    -------
    float or array
        The correlation of their jointly normal assets, from -1 to 1.

    Examples
    --------
    >>> import mcengine as mc
    >>> round(mc.asset_correlation(0.01, 0.02, default_correlation=0.05), 4)
    0.2856
    >>> round(mc.asset_correlation(0.01, 0.02, joint_probability=0.001), 4)
    0.3112
    """
    if (default_correlation is None) == (joint_probability is None):
        raise InputError("Give either default_correlation or joint_probability, and not both.")
    if joint_probability is None:
        return _evaluate(
            formulas.from_default_correlation, pd=pd, other_pd=other_pd, default_correlation=default_correlation
        )
    return _evaluate(formulas.from_joint_probability, pd=pd, other_pd=other_pd, joint_probability=joint_probability)


def vasicek_quantile(pd: Numbers, correlation: Numbers, level: Numbers = 0.999) -> Numbers:
    r"""Return the default rate of a very large portfolio at a confidence level.

    In Vasicek's (2002) limit, infinitely many small loans with the PD :math:`p` share one normal factor. With the
    asset correlation :math:`\rho`, the share that defaults stays, with probability :math:`\alpha`, at or below

    .. math::

        N\left(\frac{N^{-1}(p) + \sqrt{\rho} \, N^{-1}(\alpha)}{\sqrt{1 - \rho}}\right).

    Multiply it by the exposure and the loss given default to get the value at risk.

    Parameters
    ----------
    pd : float or array
        Each loan's probability of default, from 0 to 1.
    correlation : float or array
        The asset correlation of any two loans, from 0 to 1. It is the share of each firm's variance that the common
        factor explains.
    level : float or array, default 0.999
        The confidence level, above 0 and below 1: 0.999 is 99.9%.

    Returns
    -------
    float or array
        The share of the loans that default. Arrays broadcast, and labelled ones are matched by label.

    Examples
    --------
    >>> import mcengine as mc
    >>> mc.vasicek_quantile(pd=0.02, correlation=0.1, level=[0.99, 0.999]).round(4)
    array([0.0824, 0.1282])
    """
    return _evaluate(formulas.vasicek_quantile, pd=pd, correlation=correlation, level=level)


def vasicek_cdf(pd: Numbers, correlation: Numbers, share: Numbers) -> Numbers:
    r"""Return the probability that no more than a given share of a very large portfolio defaults.

    This is the inverse of `mc.vasicek_quantile`. In Vasicek's (2002) limit, with the PD :math:`p` and the asset
    correlation :math:`\rho`, the probability for the share :math:`x` is

    .. math::

        N\left(\frac{\sqrt{1 - \rho} \, N^{-1}(x) - N^{-1}(p)}{\sqrt{\rho}}\right).

    Parameters
    ----------
    pd : float or array
        Each loan's probability of default, from 0 to 1.
    correlation : float or array
        The asset correlation of any two loans, from 0 to 1. It is the share of each firm's variance that the common
        factor explains.
    share : float or array
        The share of the loans, from 0 to 1.

    Returns
    -------
    float or array
        The probability. Arrays broadcast, and labelled ones are matched by label.

    Examples
    --------
    >>> import mcengine as mc
    >>> round(mc.vasicek_cdf(pd=0.02, correlation=0.1, share=0.05), 4)
    0.9406
    """
    return _evaluate(formulas.vasicek_cdf, pd=pd, correlation=correlation, share=share)


def basel_capital(pd: Numbers, lgd: Numbers = 0.45, maturity: Numbers = BASEL_MATURITY) -> Numbers:
    r"""Return the Basel II IRB capital for each unit of a corporate exposure.

    With the PD :math:`p` and the maturity :math:`M`, the Basel Committee's (2006) formula is

    .. math::

        K = \mathrm{LGD} \, (q - p) \, \frac{1 + (M - 2.5) b}{1 - 1.5 b}, \qquad b = (0.11852 - 0.05478 \ln p)^2.

    Here :math:`q` is `mc.vasicek_quantile` at 99.9%, with the correlation :math:`0.24 - 0.12 (1 - e^{-50 p}) / (1 -
    e^{-50})`. Neither the scaling factor of 1.06 nor the adjustment for small firms is applied.

    Parameters
    ----------
    pd : float or array
        The one-year probability of default. As the rules say, one below 0.03% is raised to that floor.
    lgd : float or array, default 0.45
        The loss given default, as a share of the exposure.
    maturity : float or array, default 2.5
        The effective maturity in years. As the rules say, it is held between 1 and 5.

    Returns
    -------
    float or array
        The capital :math:`K`, as a share of the exposure. The risk weight is 12.5 times this.

    Examples
    --------
    >>> import mcengine as mc
    >>> round(mc.basel_capital(pd=0.01), 4)
    0.0739
    >>> (12.5 * mc.basel_capital(pd=[0.001, 0.01])).round(4)
    array([0.2965, 0.9232])
    """
    return _evaluate(formulas.basel_capital, pd=pd, lgd=lgd, maturity=maturity)


def default_count_distribution(pd: Numbers, correlation: Numbers, firms: int | None = None) -> np.ndarray:
    r"""Return the exact distribution of the number of defaults in a portfolio with one normal factor.

    Use it where a portfolio is too small for `mc.vasicek_cdf`. Given the factor :math:`Z`, the firms default
    independently, each with the probability

    .. math::

        N\left(\frac{N^{-1}(p_i) - \sqrt{\rho_i} \, Z}{\sqrt{1 - \rho_i}}\right).

    The distribution of their count is then integrated over :math:`Z`, with no simulation.

    Parameters
    ----------
    pd : float or array
        The probability of default: one for each firm, or one for all. Labelled values are matched by label.
    correlation : float or array
        The share of a firm's variance that the factor explains, from 0 to 1: one for each firm, or one for all.
    firms : int, optional
        The number of firms. Give it when `pd` and `correlation` are both single numbers.

    Returns
    -------
    numpy.ndarray
        The probabilities of 0, 1, 2 and more defaults, up to the number of firms.

    Examples
    --------
    >>> import mcengine as mc
    >>> mc.default_count_distribution(pd=0.02, correlation=0.1, firms=100)[:4].round(4)
    array([0.2707, 0.2527, 0.1772, 0.1137])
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
    """Return the valid correlation matrix that is nearest to a symmetric matrix.

    Correlations that were estimated pair by pair, or set by hand, are often impossible together. This finds the
    positive semi-definite matrix with a unit diagonal that has the least sum of squared differences from them, by
    Higham's (2002) alternating projections.

    Parameters
    ----------
    matrix : array or DataFrame
        A square, symmetric matrix of correlations, with ones on its diagonal.

    Returns
    -------
    numpy.ndarray or pandas.DataFrame
        The nearest valid matrix. A DataFrame keeps its labels.

    Examples
    --------
    >>> import mcengine as mc
    >>> mc.nearest_correlation([[1, 1, 0], [1, 1, 1], [0, 1, 1]]).round(4)
    array([[1.    , 0.7607, 0.1573],
           [0.7607, 1.    , 0.7607],
           [0.1573, 0.7607, 1.    ]])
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
