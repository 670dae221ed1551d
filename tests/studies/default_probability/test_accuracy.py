"""Simulated results against closed forms and other independent routes."""

import numpy as np
import pytest
import xarray as xr
from scipy import integrate, stats
from scipy.optimize import brentq

import mcengine as mc
from tests.studies.default_probability.studies import DIFFUSION, MODELS, RULES, SAMPLINGS, model, run

ALL = " ".join(MODELS)


def over_seeds(seeds, *args, **keys):
    return xr.concat([run(*args, seed=seed, **keys) for seed in seeds], "seed", combine_attrs="drop")


def test_z_scores_are_standard_normal_over_seeds_and_a_wide_grid():
    models = MODELS | {"steep": model("cev", elasticity=-1), "rising": model("cev", elasticity=1.4)}
    z = over_seeds(range(60), models, {"debt": [55, 90, 130], "horizon": [0.7, 10]}, paths=4000).z_score
    assert abs(z.mean()) < 0.25  # cells share their random numbers, so there are about 60 independent values
    assert z.std() == pytest.approx(1, abs=0.1)
    assert abs(z.mean("seed")).max() * np.sqrt(60) < 3.7
    assert stats.kstest(z.isel(model=2, debt=0, horizon=0).squeeze(), "norm").pvalue > 0.01


@pytest.mark.parametrize("steps_per_year", [4, 252])
def test_first_passage_has_no_grid_bias(steps_per_year):
    firm = {"debt": [50, 80], "horizon": [0.4, 1]}
    found = run("gbm kou qgaussian", firm, default=RULES, steps_per_year=steps_per_year, paths=300_000)
    assert abs(found.z_score.sel(default="first_passage")).max(skipna=False) < 3.2
    assert (found.pd.diff("default") >= 0).all()


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_growing_barriers_above_and_below_the_debt(sampling):
    firm = {"barrier": [50, 80], "barrier_growth": [-0.05, 0.1], "horizon": 2}
    found = run("gbm kou qgaussian cev", firm, default="first_passage", steps_per_year=12, sampling=sampling, paths=1e5)
    assert abs(found.z_score).max(skipna=False) < 3.6


def test_first_passage_bridges_between_many_jumps_in_a_step():
    kou = model("kou", jump_rate=50, up_decay=30, down_decay=20)
    found = run({"kou": kou}, {"debt": [40, 60, 61, 95], "horizon": [0.5, 1]}, default="first_passage", paths=200_000)
    assert abs(found.z_score).max(skipna=False) < 3.2


def test_lognormal_jumps_pass_first_as_on_a_fine_grid():
    """There is no closed form. Moving the barrier (Broadie, Glasserman and Kou) makes monitoring stand in for it."""
    shifted = 70 * np.exp(0.5826 * 0.25 / np.sqrt(500))
    bridged = run("merton_jump", default="first_passage", paths=400_000, sampling="sobol")
    monitored = run("merton_jump", {"debt": shifted}, default="monitored", steps_per_year=500, paths=400_000)
    assert bridged.pd_exact.isnull().all()
    assert abs(bridged.pd.item() - monitored.pd.item()) < 3 * np.hypot(bridged.pd_se.item(), monitored.pd_se.item())


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_monitoring_matches_the_multivariate_normal_on_and_off_the_grid(sampling):
    keys = {"default": "monitored", "steps_per_year": 2, "sampling": sampling, "paths": 200_000}
    found = run("gbm", {"debt": 80, "horizon": [0.7, 1.5]}, **keys).squeeze()
    for horizon, times in {0.7: np.array([0.5, 0.7]), 1.5: np.array([0.5, 1, 1.5])}.items():
        law = stats.multivariate_normal(-(0.08 - 0.25**2 / 2) * times, 0.25**2 * np.minimum.outer(times, times), seed=1)
        cell = found.sel(horizon=horizon)
        assert abs(cell.pd - (1 - law.cdf(np.full(len(times), np.log(100 / 80))))) < 3.3 * cell.pd_se + 1e-5


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_losses_and_spreads_at_maturity(sampling):
    found = run(ALL, {"debt": [60, 110], "horizon": 2, "rate": 0.03}, sampling=sampling, paths=100_000)
    assert abs((found.lgd - found.lgd_exact) / found.lgd_se).max(skipna=False) < 3.6
    priced = found.drop_sel(model="qgaussian")
    for name in ("spread", "risk_neutral_pd"):
        assert abs((priced[name] - priced[f"{name}_exact"]) / priced[f"{name}_se"]).max(skipna=False) < 3.6
    assert found.spread_exact.sel(model="gbm", debt=60) == pytest.approx(model("gbm").spread(100, 60, 2, 0.03))
    assert found.spread.sel(model="qgaussian").isnull().all()
    assert any("qgaussian has no spread" in text and "infinite" in text for text in found.attrs["warnings"])


def test_a_pure_jump_overshoots_the_barrier_by_an_exponential():
    kou = model("kou", drift=0.3, volatility=1e-4, down_decay=4)  # between jumps it only rises
    found = run({"kou": kou, "gbm": DIFFUSION}, {"barrier": 63}, default="first_passage", paths=200_000).squeeze()
    touched = run({"kou": kou}, {"debt": 63}, default="first_passage", paths=200_000).squeeze()
    assert abs(touched.lgd - 1 / (4 + 1)) < 3 * touched.lgd_se
    assert 0 < found.lgd.sel(model="gbm") < 1 - 63 / 70


@pytest.mark.parametrize("sampling", ["plain", "importance"])
def test_the_spread_at_first_passage_is_black_and_coxs(sampling):
    """The bond is the assets less a down-and-out call."""
    firm = {"barrier": 50, "horizon": 4, "rate": 0.04}
    found = run("gbm", firm, default="first_passage", sampling=sampling, paths=500_000).squeeze()
    bond = 100 - model("gbm").equity(100, 70, 4, 0.04, barrier=50)
    assert abs(found.spread - (-np.log(bond / 70) / 4 - 0.04)) < 3 * found.spread_se < 0.01 * found.spread


def test_the_loss_at_a_growing_barrier_depends_on_the_time_of_passage():
    firm = {"debt": 100, "barrier": 100 * np.exp(-0.5), "barrier_growth": 0.1, "horizon": 5}
    found = run("gbm", firm, default="first_passage", paths=300_000).squeeze()
    drift = 0.08 - 0.25**2 / 2 - 0.1

    def lost(time):
        density = 0.5 / time * stats.norm.pdf(0.5, -drift * time, 0.25 * np.sqrt(time))
        return density * -np.expm1(0.1 * time - 0.5)

    assert abs(found.lgd - integrate.quad(lost, 0, 5)[0] / found.pd_exact) < 3 * found.lgd_se


def debt_for(law, pd, rule, horizon=1):
    def excess(log_debt):
        return np.log(law.default_probability(100, np.exp(log_debt), horizon, rule) + 1e-300) - np.log(pd)

    return float(np.exp(brentq(excess, -20, np.log(1000), xtol=1e-3)))


@pytest.mark.parametrize(
    ("law", "rule", "horizon"),
    [
        *((model(kind), "maturity", 1) for kind in ("gbm", "kou", "merton_jump")),
        *((model("cev", elasticity=value, volatility=0.15), "maturity", 1) for value in (0.3, 0.999999, 2)),
        *((model("qgaussian", q=q, beta=beta), "maturity", 1) for q, beta in ((1, 30), (1.2, 30), (1.6, 1e7))),
        *((model(kind), "first_passage", 1) for kind in ("gbm", "kou")),
        (model("qgaussian", q=1.2), "first_passage", 1),
        (model("gbm", volatility=0.1), "first_passage", 30),  # such a firm defaults early or never
    ],
    ids=repr,
)
def test_importance_sampling_finds_one_in_a_billion_to_one_percent(law, rule, horizon):
    firm = {"debt": debt_for(law, 1e-9, rule, horizon), "horizon": horizon}
    found = run({"m": law}, firm, default=rule, sampling="importance", paths=1_000_000)
    assert found.pd_exact == pytest.approx(1e-9, rel=0.1)
    assert found.pd_se / found.pd < 0.01
    assert abs(found.z_score) < 3.3


@pytest.mark.parametrize("rule", ["maturity", "first_passage"])
@pytest.mark.parametrize(
    ("changes", "horizon"),
    [
        ({"jump_rate": 1e-4, "down_decay": 3}, 0.3),  # one large fall
        ({"volatility": 0.06, "jump_rate": 2e-4, "down_decay": 44}, 0.05),  # the diffusion, with or without a fall
        ({"drift": 0.2, "volatility": 0.08, "jump_rate": 1e-3, "down_decay": 12}, 10),  # an early fall, or none
    ],
    ids=str,
)
def test_importance_sampling_when_downward_jumps_are_rare(changes, horizon, rule):
    law = model("kou", **changes)
    firm = {"debt": debt_for(law, 1e-9, rule, horizon), "horizon": horizon}
    found = run({"m": law}, firm, default=rule, sampling="importance", paths=250_000)
    assert found.pd_se / found.pd < 0.01 * np.sqrt(1e6 / 250_000)
    assert abs(found.z_score) < 3.3


@pytest.mark.parametrize("rule", ["maturity", "first_passage"])
def test_importance_sampling_under_cev_reaches_zero_and_the_barrier(rule):
    steep, mild = model("cev", volatility=0.12, elasticity=-0.5), model("cev", volatility=0.25, elasticity=0.4)
    found = run(
        {"steep": steep, "mild": mild},
        {"debt": [0, 10]},
        default=rule,
        steps_per_year=50,
        sampling="importance",
        paths=50_000,
    )
    assert (found.pd_exact < 1e-5).all()
    assert (found.pd_se / found.pd).max(skipna=False) < 0.01 * np.sqrt(1e6 / 50_000)
    assert abs(found.z_score).max(skipna=False) < 3.3


def test_importance_sampling_agrees_with_plain_for_every_model_and_rule():
    keys = {"default": RULES, "steps_per_year": 12, "paths": 100_000}
    plain, tilted = (run(ALL, {"debt": 52}, sampling=name, **keys) for name in ("plain", "importance"))
    assert (tilted.pd_se < 0.5 * plain.pd_se).all()
    assert abs((tilted.pd - plain.pd) / np.hypot(plain.pd_se, tilted.pd_se)).max(skipna=False) < 3.5


def test_importance_sampling_allows_for_a_survivor_that_it_has_not_seen():
    """Against a strong drift, every tilted path touches the barrier, and all have the same weight."""
    law, firm = model("gbm", drift=0.12, volatility=0.1), {"debt": 50, "horizon": [30, 35, 40]}
    found = run({"m": law}, firm, default="first_passage", sampling="importance", paths=2000)
    assert (found.defaults == 2000).any()
    assert ((found.pd_low < found.pd_exact) & (found.pd_exact < found.pd_high)).all()
    assert abs(found.z_score).max() < 3
    assert (found.pd_se / found.pd).max() < 2e-3


def test_importance_sampling_keeps_its_error_where_squares_would_underflow():
    found = run("gbm", {"debt": 0.03}, sampling="importance").squeeze()
    assert found.pd_exact < 1e-200
    assert 0 < found.pd_se < 0.06 * found.pd
    assert found.pd_low < found.pd_exact < found.pd_high < 1.3 * found.pd_exact


@pytest.mark.parametrize("sampling", SAMPLINGS)
@pytest.mark.parametrize("seeds", [60, pytest.param(400, marks=pytest.mark.slow)])
def test_intervals_cover(sampling, seeds):
    keys = {"default": ["maturity", "first_passage"], "sampling": sampling, "paths": 2048}
    found = over_seeds(range(seeds), "gbm kou qgaussian", {"debt": [62, 75, 90]}, **keys)
    covered = (found.pd_low <= found.pd_exact) & (found.pd_exact <= found.pd_high)
    assert covered.mean() == pytest.approx(0.955, abs=0.005 + 0.22 / np.sqrt(seeds))
    assert ((found.pd - found.pd_exact) / found.pd_se).std() == pytest.approx(1, abs=0.03 + 0.8 / np.sqrt(seeds))


@pytest.mark.parametrize("sampling", SAMPLINGS[:3])
def test_intervals_cover_with_few_defaults_or_none(sampling):
    found = over_seeds(range(60), "gbm", {"debt": [35, 42, 45, 48, 51, 54, 210]}, sampling=sampling, paths=2048)
    assert (found.defaults == 0).any()
    covered = (found.pd_low <= found.pd_exact) & (found.pd_exact <= found.pd_high)
    assert covered.mean("seed").min() > 0.9
    assert abs(found.z_score).quantile(0.95) < 2.5


def test_the_plain_interval_is_clopper_and_pearsons():
    found = run("gbm", {"debt": [10, 45, 70, 1000]}, paths=5000).squeeze()
    for debt in found.debt:
        cell = found.sel(debt=debt)
        exact = stats.binomtest(int(cell.defaults), 5000).proportion_ci()
        np.testing.assert_allclose([cell.pd_low, cell.pd_high], exact, rtol=1e-8)
    np.testing.assert_allclose(found.pd_se, np.sqrt(found.pd * (1 - found.pd) / 5000))


def test_antithetic_and_sobol_sampling_cut_the_error():
    plain, paired, sobol = (run("gbm", {"debt": 100}, sampling=name, paths=2**16).pd_se for name in SAMPLINGS[:3])
    assert paired < 0.6 * plain
    assert sobol < 0.05 * plain


def test_a_payout_lowers_the_growth():
    paying = run({"gbm": {**DIFFUSION, "payout": 0.05}}, paths=200_000)
    assert abs(paying.pd - mc.GBM(drift=0.03, volatility=0.25).default_probability(100, 70)) < 3 * paying.pd_se
