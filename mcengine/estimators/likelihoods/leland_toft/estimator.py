"""`mle_leland_toft`: Duan's likelihood through Leland and Toft's equity, as Ericsson and Reneby use it."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy import ndarray

from mcengine.estimators.base import CONTRACT, Claims, Estimates, Estimator, Options, in_batches
from mcengine.estimators.likelihoods.family import GBM, Baseline, Family, Parameter, Start
from mcengine.estimators.likelihoods.fitting import estimates_at, is_finished, limited
from mcengine.estimators.likelihoods.leland_toft.claims import NO_BOUNDARY
from mcengine.estimators.likelihoods.leland_toft.law import fill_boundaries, fill_equity, leland_toft_law
from mcengine.estimators.likelihoods.surface import Surface
from mcengine.estimators.sample import Sample, frozen
from mcengine.estimators.status import Status
from mcengine.models.capital_structure.leland_toft.model import LelandToft


def _contract(sample: Sample, options: Options) -> Estimates:
    """On each window's last day. The bonds' maturity has a name of its own, as it may differ from the input."""
    usual = {"coupon": np.maximum(sample.last("rate"), 0) * sample.last("debt"), "maturity": sample.last("maturity")}
    terms = {name: np.full(len(sample), options.fixed.get(name, usual.get(name, 0.0)), float) for name in CONTRACT}
    return {"bond_maturity": terms.pop("maturity"), **terms}


def _law_terms(found: Estimates, debt: ndarray) -> Estimates:
    coupon = np.divide(found["coupon"], debt, out=np.zeros(len(debt)), where=debt > 0)
    shares = {name: found[name] for name in ("tax_rate", "bankruptcy_cost")}
    return {"coupon_rate": coupon, **shares, "turnover": 1 / found["bond_maturity"]}


def _held(values: Estimates) -> list[Parameter]:
    return [Parameter(name, value, value, 1.0, value) for name, value in values.items()]


def _diffusion(baseline: Baseline) -> list[Parameter]:
    return baseline.diffusion(baseline.volatility / 1000)


def _starts(baseline: Baseline) -> list[list[Start]]:
    """Near Merton's fit; and, for a distressed firm, with assets that are the equity and all or none of the debt."""
    debt = baseline.sample.last("debt")
    return [
        [baseline.scaled(factor) for factor in (0.5, 2, 1)],
        [baseline.with_debt(debt)],
        [baseline.with_debt(0 * debt)],
    ]


_FAMILY = Family(leland_toft_law, _diffusion, _starts)


def _law_values(found: Estimates, debt: ndarray) -> ndarray:
    return frozen(np.column_stack([found["drift"], found["volatility"], *_law_terms(found, debt).values()]))


def _boundary(found: Estimates, debt: ndarray, rate: ndarray, payout: ndarray) -> ndarray:
    levels = np.empty(len(debt))
    fill_boundaries(_law_values(found, debt), frozen(rate), frozen(payout), levels)
    return np.where(levels == NO_BOUNDARY, 0.0, levels * debt)


def _equity(found: Estimates, debt: ndarray, rate: ndarray, payout: ndarray) -> ndarray:
    values = np.array(found["asset"] / debt, order="C", ndmin=2)
    fill_equity(_law_values(found, debt), frozen(rate), frozen(payout), values)
    return np.where(debt > 0, values * debt, found["asset"])


def _by_model(
    formula: Callable[..., ndarray], found: Estimates, debt: ndarray, rate: ndarray, payout: ndarray
) -> ndarray:
    """The model's own integrals keep the digits of a tiny spread."""
    values, perpetual = np.full(len(debt), np.nan), np.isinf(found["bond_maturity"])
    for is_perpetual in (False, True):
        if (rows := np.flatnonzero((perpetual == is_perpetual) & (found["asset"] > 0))).size:
            terms = {name: found[name][rows] for name in ("volatility", "coupon", "tax_rate", "bankruptcy_cost")}
            maturity = None if is_perpetual else found["bond_maturity"][rows]
            model = LelandToft(**terms, payout=payout[rows], maturity=maturity)
            values[rows] = formula(model, found["asset"][rows], debt[rows], rate[rows])
    return values


def _fit_batch(sample: Sample, options: Options) -> Estimates:
    contract, debt, sample = _contract(sample, options), sample.last("debt"), sample.replace(maturity=1.0)
    baseline, surface = Baseline(sample), Surface(_FAMILY, sample)
    parameters = [limited(one, options, {}) for one in _diffusion(baseline)] + _held(_law_terms(contract, debt))
    peaks = surface.search(parameters, _starts(baseline))
    found = estimates_at(surface, parameters, peaks, np.zeros_like(peaks.free)) | contract
    found["status"][~is_finished(baseline, peaks, options)] = Status.NOT_CONVERGED
    return found | {
        "covariance": found["covariance"][:, :2, :2],
        "asset_gradient": found["asset_gradient"][:, :2],
        "default_boundary": _boundary(found, debt, sample.last("rate"), sample.payout),
        "debt_value": _by_model(LelandToft.debt_value, found, debt, sample.last("rate"), sample.payout),
    }


def _implied_assets(sample: Sample, found: Estimates) -> ndarray:
    values = {name: found[name] for name in GBM} | _law_terms(found, sample.last("debt"))
    return Surface(_FAMILY, sample.replace(maturity=1.0)).all_assets(_held(values))


MLE_LELAND_TOFT = Estimator(
    "mle_leland_toft",
    partial(in_batches, _fit_batch),
    model="leland_toft",
    likelihood=True,
    extras=("default_boundary", "debt_value", "coupon", "tax_rate", "bankruptcy_cost", "bond_maturity"),
    fixable=(*GBM, *CONTRACT),
    boundable=GBM,
    min_returns=10,
    cost=1e-5,
    implied_assets=_implied_assets,
    revision=1,
    claims=Claims(_boundary, partial(_by_model, LelandToft.spread), _equity),
)
