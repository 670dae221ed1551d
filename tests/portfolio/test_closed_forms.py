import json
from pathlib import Path

import mpmath
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pandas import Series
from scipy import integrate, special, stats

import mcengine as mc
from mcengine.portfolio.default_counts import log_likelihood
from mcengine.portfolio.losses import quantile_tables as curves
from mcengine.portfolio.losses.copula import cutoffs_for
from tests.studies.portfolio.books import outcomes

REFERENCE = pd.read_csv(Path(__file__).parents[1] / "reference" / "closed_forms.csv")


@pytest.mark.parametrize(
    "row", list(REFERENCE[REFERENCE.model == "vasicek"].itertuples()), ids=lambda row: row.parameters
)
def test_vasicek_reference_rows(row):
    pd, correlation, level = json.loads(row.parameters).values()
    assert mc.vasicek_quantile(pd, correlation, level) == pytest.approx(row.value, rel=1e-12, abs=0)
    assert mc.vasicek_cdf(pd, correlation, row.value) == pytest.approx(level, rel=1e-10)


def test_vasicek_edges():
    assert mc.vasicek_quantile([0, 1, 0.1, 0.1, 0.1], [0.2, 0.2, 0, 1, 1], [0.9] * 3 + [0.8, 0.95]) == pytest.approx(
        [0, 1, 0.1, 0, 1]
    )
    assert mc.vasicek_cdf(0.1, [0, 0, 1, 0.3, 0.3], [0.05, 0.2, 0.5, 0, 1]) == pytest.approx([0, 1, 0.9, 0, 1])


def test_basel_risk_weights():
    assert 1250 * mc.basel_capital([0.001, 0.01, 0.05]) == pytest.approx([29.65, 92.32, 149.86], abs=0.006)
    with mpmath.workdps(30):
        pd, quantile = mpmath.mpf("0.05"), lambda p: mpmath.sqrt(2) * mpmath.erfinv(2 * p - 1)
        rho = 0.24 - 0.12 * mpmath.expm1(-50 * pd) / mpmath.expm1(-50)
        bad_year = mpmath.ncdf((quantile(pd) + rho**0.5 * quantile(mpmath.mpf("0.999"))) / (1 - rho) ** 0.5)
        capital = 0.45 * (bad_year - pd) / (1 - 1.5 * (0.11852 - 0.05478 * mpmath.log(pd)) ** 2)
    assert mc.basel_capital(0.05) == pytest.approx(float(capital), rel=1e-12)
    assert mc.basel_capital(0.0) == mc.basel_capital(0.0003)
    assert mc.basel_capital(1.0) == 0
    assert mc.basel_capital(0.01, maturity=30) == mc.basel_capital(0.01, maturity=5) > mc.basel_capital(0.01)


@pytest.mark.parametrize(
    ("p", "q", "rho"),
    [
        (0.01, 0.02, 0.3),
        (1e-12, 1e-9, 0.2),
        (1e-4, 1e-3, -0.5),
        (0.7, 0.6, -0.9),
        (0.01, 0.011, 0.9999),
        (0.9, 0.01, 0.5),
    ],
)
def test_joint_default_against_quadrature(p, q, rho):
    a, b = special.ndtri([p, q])
    with mpmath.workdps(25):
        points = [a - gap for gap in (12, 4, 2, 1, 0.5, 0.2, 0.05, 0)]
        joint = (
            mpmath.quad(lambda x: mpmath.npdf(x) * mpmath.ncdf((b - rho * x) / mpmath.sqrt(1 - rho**2)) / p, points) * p
        )
    correlation = float(joint - p * q) / np.sqrt(p * (1 - p) * q * (1 - q))
    assert mc.joint_default_probability(p, q, rho) == pytest.approx(float(joint), rel=1e-9, abs=0)
    assert mc.default_correlation(p, q, rho) == pytest.approx(correlation, rel=1e-9, abs=0)
    assert mc.asset_correlation(p, q, correlation) == pytest.approx(rho, abs=1e-6)
    assert mc.asset_correlation(p, q, joint_probability=float(joint)) == pytest.approx(rho, abs=1e-6)


def test_pairs_at_their_limits():
    assert mc.joint_default_probability(0.6, 0.7, [-1, 0, 1]) == pytest.approx([0.3, 0.42, 0.6], rel=1e-12)
    assert mc.joint_default_probability([0, 1], 0.2, 0.5).tolist() == [0, 0.2]
    assert mc.default_correlation(0.02, 0.02, [0, 1]) == pytest.approx([0, 1])
    assert mc.asset_correlation(0.02, 0.02, [0, 1]) == pytest.approx([0, 1], abs=1e-12)
    with pytest.raises(mc.InputError, match=r"0\.5 cannot be reached.*from -0\.0.* to 0\.09"):
        mc.asset_correlation(0.001, 0.1, 0.5)
    with pytest.raises(mc.InputError, match=r"pd = 2 "):
        mc.default_correlation(2, 0.1, 0.5)


def test_exact_counts_against_every_pattern_and_the_binomial_mixture():
    pd, correlation = np.array([0.01, 0.2, 0, 1, 0.05]), np.array([0.1, 0.5, 0.3, 0.2, 0.0])
    patterns, chances = outcomes(pd, np.sqrt(correlation))
    assert mc.default_count_distribution(pd, correlation) == pytest.approx(
        np.bincount(patterns.sum(1), chances), abs=1e-13
    )
    found = mc.default_count_distribution(0.02, 0.3, firms=500)
    for count in (0, 7, 150, 480):

        def integrand(z, count=count):
            return stats.binom.pmf(
                count, 500, special.ndtr((special.ndtri(0.02) - 0.3**0.5 * z) / 0.7**0.5)
            ) * stats.norm.pdf(z)

        truth = integrate.quad(integrand, -10, 10, points=np.arange(-8, 3), epsabs=0)[0]
        assert found[count] == pytest.approx(truth, rel=1e-9, abs=0)
    assert mc.default_count_distribution(0.1, 0, firms=9) == pytest.approx(stats.binom.pmf(range(10), 9, 0.1))
    assert mc.default_count_distribution([0.1, 0.3], 1) == pytest.approx([0.7, 0.2, 0.1])


def test_the_law_of_defaults_matches_firms_by_label_and_heeds_masks():
    pds, shares = Series([0.01, 0.1, 0.3], list("abc")), Series([0.0, 0.2, 0.8], list("abc"))
    truth = mc.default_count_distribution(pds.tolist(), shares.tolist())
    assert mc.default_count_distribution(pds, shares[::-1]) == pytest.approx(truth)
    assert mc.default_count_distribution(pds.to_xarray(), shares[::-1].to_xarray()) == pytest.approx(truth)
    for gaps in (shares.rename({"c": "d"}), np.ma.array(shares.to_numpy(), mask=[0, 1, 0])):
        with pytest.raises(mc.InputError, match="missing value"):
            mc.default_count_distribution(pds, gaps)


def test_nearest_correlation_is_highams():
    nearest = mc.nearest_correlation([[1, 1, 0], [1, 1, 1], [0, 1, 1]])
    assert nearest[0] == pytest.approx([1, 0.7607, 0.1573], abs=5e-5)
    assert np.linalg.eigvalsh(nearest)[0] > -1e-12
    valid = pd.DataFrame([[1, 0.3], [0.3, 1]], ["a", "b"], ["a", "b"])
    pd.testing.assert_frame_equal(mc.nearest_correlation(valid), valid)


@pytest.mark.parametrize(("mean", "deviation"), [(0.45, 0.25), (0.05, 0.15), (0.9, 0.001), (0.5, 0.49), (0.001, 0.03)])
def test_beta_table_is_the_beta_quantile(mean, deviation):
    scores = np.linspace(-5.9, 5.9, 2001)
    table = curves.beta_curves(np.array([mean]), np.array([deviation]))
    found, weight = special.expit(curves.curves_at(table, curves.BETA_REACH, scores)[0]), stats.norm.pdf(scores)
    assert found == pytest.approx(stats.beta.ppf(special.ndtr(scores), *curves.beta_shapes(mean, deviation)), abs=2e-4)
    assert np.average(found, weights=weight) == pytest.approx(mean, rel=1e-4)


@pytest.mark.parametrize("freedom", [1, 4.5, 1e5])
def test_t_radius_and_cutoffs(freedom):
    scores, pd = np.linspace(-9, 5, 301), np.array([0, 1e-30, 1e-3, 0.5, 0.9, 1])
    truth = np.sqrt(stats.chi2.ppf(special.ndtr(scores), freedom) / freedom)
    assert curves.t_radius(freedom, scores) == pytest.approx(truth, rel=1e-8, abs=0)
    assert stats.t.cdf(cutoffs_for(pd, freedom), freedom) == pytest.approx(pd, rel=1e-9, abs=0)


def simulated_counts(pools, periods, obligors, pd, correlation):
    rng = np.random.default_rng(3)
    factor = rng.standard_normal((pools, periods))
    return rng.binomial(
        obligors, special.ndtr((special.ndtri(pd) - correlation**0.5 * factor) / (1 - correlation) ** 0.5)
    )


@pytest.mark.parametrize("method", ["mle", "moments"])
def test_correlation_estimators_recover_the_truth(method):
    fit = mc.fit_asset_correlation(simulated_counts(1, 200, 1000, 0.03, 0.12)[0], 1000, method)
    assert abs(fit.asset_correlation - 0.12) < 3 * fit.asset_correlation_se < 0.05
    assert abs(fit.pd - 0.03) < 3 * fit.pd_se < 0.007
    assert fit.asset_correlation_low < fit.asset_correlation < fit.asset_correlation_high


@pytest.mark.parametrize(("method", "pools"), [("moments", 100), pytest.param("mle", 100, marks=pytest.mark.slow)])
def test_correlation_errors_match_the_spread(method, pools):
    fits = mc.fit_asset_correlation(xr.DataArray(simulated_counts(pools, 60, 500, 0.05, 0.08)), 500, method)
    for name in ("pd", "asset_correlation"):
        assert np.sqrt((fits[f"{name}_se"] ** 2).mean()) == pytest.approx(fits[name].values.std(), rel=0.2)


@pytest.mark.parametrize(("defaults", "obligors", "correlation"), [(0, 5000, 0.6), (3, 40, 0.1), (900, 100_000, 0.3)])
def test_likelihood_against_quadrature(defaults, obligors, correlation):
    z = np.linspace(-9, 9, 200_001)
    pd = special.ndtr((-2.3 - correlation**0.5 * z) / (1 - correlation) ** 0.5)
    truth = np.trapezoid(stats.binom.pmf(defaults, obligors, pd) * stats.norm.pdf(z), z)
    assert log_likelihood(np.array([defaults]), np.array([obligors]), -2.3, correlation) == pytest.approx(
        np.log(truth), abs=1e-6
    )


def test_steady_or_absent_defaults():
    for method in ("mle", "moments"):
        fit = mc.fit_asset_correlation([10] * 8, 1000, method)
        assert (fit.asset_correlation, fit.pd) == (0, pytest.approx(0.01, rel=1e-6))
    with pytest.warns(mc.ResultWarning, match="no defaults"):
        assert np.isnan(mc.fit_asset_correlation([0] * 8, 1000).asset_correlation)
    with pytest.raises(mc.InputError, match=r"defaults\[1\]: 0.02 defaults.*not rates"):
        mc.fit_asset_correlation([1, 0.02, 3], 100)


def test_agency_default_counts(shared):
    file = shared / "data/ratings/sp_default_counts.csv"
    likelihood, moments = (mc.fit_asset_correlation(file, method=method) for method in ("mle", "moments"))
    rates = pd.read_csv(file).eval("rate = defaults / obligors").groupby("rating").rate.mean()
    assert moments.pd.values == pytest.approx(rates[moments.rating.values].values)
    assert (likelihood.asset_correlation_low <= moments.asset_correlation).all()
    assert (moments.asset_correlation < likelihood.asset_correlation_high).all()
    assert 0.02 < likelihood.asset_correlation.sel(rating="B") < 0.1
