"""`mle_leland_toft`, against a SciPy likelihood on the model's own integrals, and on simulated firms."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.optimize.elementwise import find_root

import mcengine as mc
from tests.estimators.borrowers import covered, us_financials

TERMS = {"coupon": 4.0, "tax_rate": 0.2, "bankruptcy_cost": 0.3}
STEP = 1 / 252


def paths(count, days, volatility=0.25, seed=0):
    moves = np.random.default_rng(seed).normal((0.06 - volatility**2 / 2) * STEP, volatility * STEP**0.5, (count, days))
    return 100 * np.exp(moves.cumsum(axis=1))


def implied(model, equity, debt, rate):
    def excess(asset, equity, debt, rate, coupon):
        return model._with(coupon=coupon).equity(asset, debt, rate) - equity

    bracket = model.default_boundary(debt, rate) + 1e-9, 3 * (equity + debt)
    return find_root(excess, bracket, args=(equity, debt, rate, model.coupon), tolerances={"xrtol": 1e-13}).x


def plain_likelihood(model, equity, debt, rate):
    """With financing: both ends of a step are implied at the later debt."""
    start, end = implied(model, equity[:-1], debt[1:], rate[:-1]), implied(model, equity[1:], debt[1:], rate[1:])
    above, below = (model.equity(end * math.exp(shift), debt[1:], rate[1:]) for shift in (1e-5, -1e-5))
    mean = (model.drift - model.payout - model.volatility**2 / 2) * STEP
    density = stats.norm.logpdf(np.log(end / start), mean, model.volatility * STEP**0.5)
    return (density - np.log((above - below) / 2e-5 / equity[1:])).sum(), end[-1]


@pytest.mark.parametrize(
    ("maturity", "rate", "payout"),
    [(5, 0.05, 0.03), (math.inf, 0.05, 0.03), (0.25, 0.03, 0), (20, 0.07, 0), (5, 0, 0.02), (5, -0.008, 0.02)],
)
def test_the_likelihood_and_the_risk_are_those_of_the_model(maturity, rate, payout):
    debt, rate = np.repeat([55.0, 60.0], 8), rate + np.repeat([0, 0.001, 0, 0], 4)
    model = mc.LelandToft(drift=0.06, volatility=0.25, payout=payout, maturity=maturity, **TERMS)
    equity = model._with(coupon=debt / 15).equity(paths(1, 16)[0], debt, rate)
    fixed = TERMS | {"drift": 0.06, "volatility": 0.25, "maturity": maturity}
    options = {"fixed": fixed, "payout": payout, "debt_changes": "financing", "horizon": 2, "asset_series": True}
    fit = mc.fit(equity, debt, rate, estimator="mle_leland_toft", **options)
    np.testing.assert_allclose(fit.asset_series, paths(1, 16)[0], rtol=1e-8)
    height, asset = plain_likelihood(model._with(coupon=debt[1:] / 15), equity, debt, rate)
    expected = {
        "log_likelihood": height,
        "asset": asset,
        "default_boundary": model.default_boundary(60, rate[-1]),
        "pd": model.default_probability(asset, 60, 2, rate[-1]),
        "risk_neutral_pd": model._with(drift=rate[-1]).default_probability(asset, 60, 2, rate[-1]),
        "spread": model.spread(asset, 60, rate[-1]),
    }
    assert {name: float(fit[name]) for name in expected} == pytest.approx(expected, rel=1e-6)


def test_the_estimate_and_its_error_are_those_of_the_plain_likelihood():
    model, debt, rate = mc.LelandToft(volatility=0.25, maturity=5, **TERMS), np.full(40, 80.0), np.full(40, 0.05)
    equity = model.equity(paths(1, 40)[0], debt, rate)
    fit = mc.fit(equity, 80, 0.05, 5, estimator="mle_leland_toft", fixed=TERMS | {"drift": 0.06})
    around = float(fit.volatility) * (1 + 2e-3 * np.array([-1, 0, 1]))
    models = [model._with(drift=0.06, volatility=one) for one in around]
    (below, top, above), assets = zip(*(plain_likelihood(one, equity, debt, rate) for one in models), strict=True)
    assert abs((above - below) / (2 * top - above - below)) < 1e-2  # the peak is within 1e-5
    error = 2e-3 * around[1] / (2 * top - above - below) ** 0.5
    assert float(fit.volatility_se) == pytest.approx(error, rel=2e-3)
    pds = [one.default_probability(asset, 80, 1, 0.05) for one, asset in zip(models, assets, strict=True)]
    assert float(fit.pd_se) == pytest.approx(error * (pds[2] - pds[0]) / (around[2] - around[0]), rel=5e-3)


def test_the_volatility_is_recovered_where_mertons_is_not():
    model, assets = mc.LelandToft(drift=0.08, volatility=0.25, payout=0.02, **TERMS), paths(600, 253)
    assets = assets[assets.min(axis=1) > model.default_boundary(60, 0.05)]
    equity, options = model.equity(assets, 60, 0.05), {"debt": 60, "rate": 0.05, "payout": 0.02}
    fits = mc.fit(equity, estimator="mle_leland_toft", fixed=TERMS | {"maturity": math.inf}, **options)
    assert not fits.status.any()
    assert float(fits.volatility.mean()) == pytest.approx(0.25, abs=0.003)
    assert abs(mc.fit(equity, estimator="mle", **options).volatility.mean() - 0.25) > 0.01
    pd = model.default_probability(assets[:, -1], 60, 1, 0.05)
    for name, truth in (("volatility", 0.25), ("drift", 0.08), ("asset", assets[:, -1]), ("pd", pd)):
        assert 0.92 < covered(fits, name, truth) < 0.98, name


def test_terms_are_refused_or_assumed_by_name():
    def fit(**options):
        return mc.fit(paths(2, 30) / 2, 60, 0.05, 4, estimator="mle_leland_toft", **options)

    for name, value in (("coupon", -1), ("tax_rate", 1), ("bankruptcy_cost", 30), ("maturity", 0), ("payout", 0.1)):
        with pytest.raises(mc.InputError, match=f"fixed.{name}"):
            fit(fixed={name: value})
    with pytest.warns(mc.ResultWarning, match="takes coupon as the rate times the debt, bankruptcy_cost as 0"):
        assumed = fit(fixed={"tax_rate": [0.1, 0.3]})
    with pytest.warns(mc.ResultWarning, match='"maturity" is not used'):
        given = fit(fixed={"coupon": 3, "tax_rate": 0.3, "bankruptcy_cost": 0}, default="maturity")
    assert float(assumed.pd[1]) == pytest.approx(float(given.pd[1]), rel=1e-6)
    assert float(assumed.asset[0]) > float(given.asset[0])


@pytest.mark.filterwarnings("ignore::mcengine.ResultWarning")
def test_some_firms_may_have_perpetual_debt():
    equity = np.tile(paths(1, 40)[0] - 60, (2, 1))
    firm = {"debt": 60, "rate": 0.05, "estimator": "mle_leland_toft"}
    terms, maturities = {"coupon": 4, "tax_rate": 0.2, "bankruptcy_cost": 0.3}, [math.inf, 5]
    alone = [mc.fit(equity[0], **firm, fixed=terms | {"maturity": years}).pd for years in maturities]
    np.testing.assert_allclose(mc.fit(equity, **firm, fixed=terms | {"maturity": maturities}).pd, alone, rtol=1e-9)
    with pytest.raises(mc.InputError, match="Give years, or inf for perpetual debt"):
        mc.fit(equity, **firm, fixed=terms | {"maturity": 0})


def test_real_firms_are_fitted_in_distress_and_at_rates_near_zero(shared):
    equity, debt, rate = us_financials(shared)
    for end in ("2008-09-12", "2011-12-30"):
        year = equity.loc[:end].tail(253).dropna(axis=1)
        options = {"fixed": {"tax_rate": 0.2, "bankruptcy_cost": 0.15}, "debt_changes": "financing"}
        fits = mc.fit(year, debt[year.columns], rate, 5, estimator="mle_leland_toft", **options)
        assert not fits.status.any()
        assert (fits.asset > fits.default_boundary).all()


@pytest.mark.parametrize(
    "keys",
    [
        {"firm": {"asset": 100, "debt": 50, "rate": 0.05}},
        {"firm": {"asset": 100, "rate": 0.05}, "population": {"leverage": [0.3, 0.6]}},
    ],
)
def test_an_estimator_study_tells_it_the_true_contract(keys):
    truth = {"drift": 0.08, "volatility": 0.25, "payout": 0.03, "tax_rate": 0.2, "bankruptcy_cost": 0.3, "maturity": 6}
    study = {"study": "estimator_bias", "replications": 200, "models": {"leland_toft": truth}, **keys}
    study |= {"estimators": ["mle_leland_toft"], "sample": {"survivors_only": True}}
    result = mc.run(study, threads=1, progress=False).squeeze()
    assert float(result.volatility_hat.sel(statistic="mean")) == pytest.approx(0.25, abs=0.004)
    assert float(result.asset_error.sel(statistic="mean")) == pytest.approx(0, abs=0.1)
    assert float(result.pd_error.sel(statistic="coverage")) > 0.9


def test_an_estimator_study_of_another_truth_says_what_it_assumes():
    study = {"study": "estimator_bias", "replications": 4, "firm": {"asset": 100, "debt": 60, "rate": 0.05}}
    study |= {"models": {"gbm": {"drift": 0.08, "volatility": 0.25}}}
    study |= {"estimators": [{"kind": "mle_leland_toft", "fixed": {"coupon": 4}}]}
    with pytest.warns(mc.ResultWarning, match="Under gbm, mle_leland_toft takes tax_rate as 0, bankruptcy_cost as 0"):
        mc.run(study, threads=1, progress=False)


@pytest.mark.filterwarnings("ignore::mcengine.ResultWarning")
def test_the_bootstrap_draws_from_the_fitted_model():
    equity, debt = 40 * paths(1, 120, 0.5)[0] / 100, np.repeat([50.0, 60.0], 60)
    for way in ("returns", "financing"):
        options = {"estimator": "mle_leland_toft", "fixed": TERMS, "debt_changes": way}
        plain, drawn = (mc.fit(equity, debt, 0.05, 5, correction=one, **options) for one in (None, "bootstrap"))
        assert float(drawn.volatility) == pytest.approx(float(plain.volatility), rel=0.025)
        assert float(drawn.volatility_se) == pytest.approx(float(plain.volatility_se), rel=0.2)
        assert float(drawn.spread) == pytest.approx(float(plain.spread), rel=0.25)
