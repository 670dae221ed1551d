import math

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import integrate, special, stats

import mcengine as mc
from mcengine.portfolio.measures import Distribution, Questions
from mcengine.portfolio.quantiles import Chunk, InMemory
from mcengine.report.terminal import render
from mcengine.report.views import portfolio as view
from mcengine.studies.portfolio import stages
from tests.studies.portfolio.books import agrees, loans, mixed, outcomes, run, tail_of, twenty_one_factors

FACTORS = ["market", "energy"]
ALL_MEASURES = ["shortfall", "value_at_risk", "expected_loss", "deviation"]
SAMPLINGS = pytest.mark.parametrize("sampling", ["plain", "importance"])


def base(result):
    return result.sel(stress="base")


@SAMPLINGS
@pytest.mark.parametrize("freedom", [None, 4])
def test_a_small_book_with_ties_against_every_outcome(sampling, freedom):
    size, pd, loading = np.array([0.1, 0.2, 0.3, 0.3, 0.7]), [0.05, 0.04, 0.03, 0.01, 0.004], [0.5, 0.6, 0.3, 0.7, -0.4]
    copula = {"copula": "t", "degrees_of_freedom": freedom} if freedom else {}
    book = loans(exposure=size, pd=pd, market=loading)
    keys = {
        "levels": [0.97, 0.998],
        "thresholds": [0.3],
        "contributions": ALL_MEASURES,
        "tranches": {"mid": [0.1, 0.4]},
    }
    result = base(run(book, factors=["market"], paths=300_000, sampling=sampling, **keys, **copula))
    patterns, chances = outcomes(pd, loading, freedom)
    parts = patterns * size
    loss = parts.sum(1).round(9)
    value, shortfall, contributions = zip(*(tail_of(parts, chances, level) for level in (0.97, 0.998)), strict=True)
    deviation = np.sqrt(chances @ loss**2 - (chances @ loss) ** 2)
    agrees(result, "value_at_risk", value)
    agrees(result, "expected_shortfall", shortfall)
    agrees(result, "shortfall_contribution", contributions)
    agrees(result, "value_at_risk_contribution", [np.average(parts, 0, chances * (loss == x)) for x in value])
    agrees(result, "expected_loss_contribution", size * pd)
    agrees(result, "loss_deviation", deviation)
    agrees(result, "deviation_contribution", chances * (loss - chances @ loss) @ parts / deviation)
    agrees(result, "threshold_probability", chances @ (loss > 0.3))
    curve = result.isel(point=slice(150))
    agrees(curve, "exceedance_probability", [chances @ (loss > x + 1e-9) for x in curve.exceedance_loss.values])
    agrees(result, "tranche_loss", chances @ np.clip((loss - 0.16) / 0.48, 0, 1))
    agrees(result.isel(defaults=slice(4)), "default_count_probability", np.bincount(patterns.sum(1), chances)[:4])
    if freedom is None:
        assert result.expected_shortfall_exact.values == pytest.approx(shortfall, rel=1e-9)
        assert result.value_at_risk_exact.values == pytest.approx(value)


@SAMPLINGS
def test_one_factor_pool_against_its_exact_law_and_its_limit(sampling):
    result = base(run(loans(400, pd=0.02), asset_correlation=0.1, paths=100_000, sampling=sampling))
    exact = result.default_count_probability_exact
    assert exact.values == pytest.approx(mc.default_count_distribution(0.02, 0.1, 400), abs=1e-15)
    agrees(result.isel(defaults=slice(50)), "default_count_probability", exact[:50])
    agrees(result, "expected_shortfall", result.expected_shortfall_exact)
    agrees(result, "value_at_risk", result.value_at_risk_exact)
    assert result.value_at_risk_vasicek[1] == pytest.approx(400 * 0.12823710729942313)
    limit = integrate.quad(lambda level: mc.vasicek_quantile(0.02, 0.1, level), 0.99, 1)[0] / 0.01
    assert result.expected_shortfall_vasicek[0] == pytest.approx(400 * limit, rel=1e-6)
    assert result.basel_capital == pytest.approx(400 * mc.basel_capital(0.02, lgd=1))


def test_the_interval_of_the_var_covers_the_truth():
    rng = np.random.default_rng(0)
    low, high = np.array([interval(rng.exponential(size=4000)) for _ in range(300)]).T
    assert np.mean((low <= np.log(50)) & (np.log(50) <= high)) == pytest.approx(0.95, abs=0.035)


def interval(loss):
    return Distribution(InMemory([Chunk(loss, np.ones(len(loss)))]), Questions([0.98])).tails[0].interval


def test_the_twenty_one_factor_portfolio_and_the_gain_from_importance_sampling():
    book, factors = twenty_one_factors()
    keys = {"factors": factors, "levels": [0.99, 0.999], "contributions": []}
    plain = base(run(book, paths=200_000, **keys))
    shifted = base(run(book, paths=20_000, sampling="importance", **keys))
    assert (plain.expected_shortfall_se[1] / shifted.expected_shortfall_se[1]) ** 2 * 10 > 100
    agrees(plain, "expected_shortfall", shifted.expected_shortfall)
    tail = base(run(book, paths=20_000, sampling="importance", thresholds=[10_000, 22_000, 40_000], **keys))
    error = np.hypot(tail.threshold_probability_se.values, [8e-5, 2e-5, 1e-6])
    assert (abs(tail.threshold_probability - [0.01124, 0.00203, 7.3e-5]) < 3.5 * error).all()


def test_importance_sampling_finds_both_ways_to_a_bad_year():
    book = loans(200, pd=0.01, market=np.repeat([0.6, -0.6], 100))
    result = base(run(book, factors=["market"], levels=[0.99999], paths=20_000, sampling="importance"))
    agrees(result, "expected_shortfall", result.expected_shortfall_exact)
    assert result.expected_shortfall_se < 0.005 * result.expected_shortfall


@pytest.mark.parametrize("pd", [1e-12, 1e-18])
def test_tiny_pds_are_not_distorted(pd):
    """Neither rounded up to the grid of a short uniform, nor down to 0."""
    plain = run(loans(3000, pd=pd), factors=[], paths=20_000)
    assert plain.expected_loss == 0
    assert "have any loss" in plain.attrs["warnings"][0]
    result = base(run(loans(5, pd=pd), asset_correlation=0.3, levels=[0.999], paths=20_000, sampling="importance"))
    agrees(result, "expected_shortfall", 5 * pd / 0.001)
    assert result.expected_shortfall_se < 0.05 * result.expected_shortfall


def test_pds_below_the_first_bits_default_at_their_rate():
    result = run(loans(2000, pd=2e-6), factors=[], paths=200_000, contributions=[])
    agrees(result, "expected_loss", 2000 * 2e-6)


@SAMPLINGS
def test_errors_match_the_spread_over_seeds(sampling, seeds=50):
    keys = {"factors": FACTORS, "paths": 8000, "levels": [0.98], "thresholds": [5.0], "tranches": {"a": [0.02, 0.08]}}
    keys |= {"contributions": ALL_MEASURES, "stresses": {"worse": {"pd_scale": 1.3, "correlation_scale": 1.2}}}
    results = xr.concat([run(mixed(30), seed=seed, sampling=sampling, **keys) for seed in range(seeds)], "seed")
    results = results.sel(stress="worse").isel(defaults=slice(8))
    for name in results:
        if f"{name}_se" in results and name != "exceedance_probability":
            ratio = np.sqrt((results[f"{name}_se"] ** 2).mean() / results[name].var("seed", ddof=1).mean())
            assert abs(np.log(ratio)) < 0.05 + 2.2 / np.sqrt(seeds), name


def test_errors_of_var_contributions_allow_for_jumps_in_a_lumpy_book():
    keys = {"factors": FACTORS, "paths": 20_000, "levels": [0.95]}
    names = ["value_at_risk_contribution", "value_at_risk_contribution_se"]
    results = xr.concat([run(mixed(12), seed=seed, **keys)[names] for seed in range(40)], "seed")
    ratio = np.sqrt((results[names[1]] ** 2).mean("seed") / results[names[0]].var("seed", ddof=1))
    assert 0.75 < ratio.min() <= ratio.max() < 2.5


@pytest.mark.slow
@SAMPLINGS
def test_errors_match_the_spread_closely(sampling):
    test_errors_match_the_spread_over_seeds(sampling, seeds=500)


@SAMPLINGS
def test_contributions_add_up_by_firm_and_by_group(sampling):
    book = pd.concat([mixed(), mixed().iloc[::4].assign(exposure=2.0)]).assign(desk=lambda f: np.arange(len(f)) % 4)
    keys = {"group_by": ["sector", "desk"], "contributions": ALL_MEASURES, "lgd_deviation": 0.2}
    result = run(book, factors=FACTORS, paths=20_000, sampling=sampling, stresses={"s": {"lgd_scale": 1.5}}, **keys)
    totals = ["expected_shortfall", "value_at_risk", "expected_loss", "loss_deviation"]
    for measure, total in zip(ALL_MEASURES, totals, strict=True):
        for dim, suffix in (("firm", ""), ("sector", "_by_sector"), ("desk", "_by_desk")):
            xr.testing.assert_allclose(result[f"{measure}_contribution{suffix}"].sum(dim), result[total], rtol=1e-10)
    energy = result.shortfall_contribution.isel(firm=slice(None, None, 3)).sum("firm")
    assert result.shortfall_contribution_by_sector.sel(sector="energy").values == pytest.approx(energy.values)


def test_certain_riskless_and_empty_holdings_and_several_loans_to_a_firm():
    book = loans(firm=list("abcdad"), exposure=[1, 10, 100, 0, 2, 0], pd=[0.02, 1, 0, 0.5, np.nan, 0.5])
    result = base(run(book, asset_correlation=0.3, levels=[0.9, 0.99], paths=20_000))
    assert result.firm.values.tolist() == list("abcd")
    assert result.value_at_risk.values.tolist() == [10, 13]
    assert result.shortfall_contribution.sel(level=0.99).values == pytest.approx([3, 10, 0, 0])
    assert result.expected_loss_exact == pytest.approx(10.06)
    agrees(result, "expected_defaults", 1.52)
    nothing = run(loans(3, pd=0.5, exposure=0.0), factors=[], sampling="importance", paths=20_000)
    assert (nothing.expected_shortfall == 0).all() and (nothing.shortfall_contribution_se == 0).all()


def test_no_result_but_money_depends_on_the_unit():
    one, other = (run(mixed().eval(f"exposure = exposure * {unit}"), factors=FACTORS, paths=5000) for unit in (1, 1e9))
    for name in ("expected_shortfall", "value_at_risk_se", "shortfall_contribution", "shortfall_contribution_se"):
        xr.testing.assert_allclose(one[name] * 1e9, other[name], rtol=1e-8, atol=100)


def test_every_way_of_giving_dependence_gives_the_same_pairs():
    """Only the two large firms matter: both default with the probability that their correlation implies."""
    book = loans(
        exposure=[1, 2, 0], pd=0.1, sector=["x", "y", "x"], a=[0.6, 0, 0.5], b=[0, 0.8, 0], rho=[0.36, 0.64, 0.1]
    )
    names = ["f2", "f1", "f0"]
    ways = [
        {"factors": ["a", "b"], "factor_correlation": 0.5},
        {"factors": ["a", "b"], "asset_correlation": 0.4, "factor_correlation": [[1, 0.6], [0.6, 1]]},
        {"sector": "sector", "asset_correlation": {"x": 0.36, "y": 0.64}, "factor_correlation": 0.5},
        {"sector": "sector", "factor_correlation": pd.DataFrame([[1, 0.5], [0.5, 1]], ["y", "x"], ["y", "x"])},
        {"asset_correlation": 0.24},
        {"correlation": pd.DataFrame([[1, -0.3, 0.5], [-0.3, 1, 0.24], [0.5, 0.24, 1]], names, names)},
        {"asset_correlation": 0.12, "stresses": {"s": {"correlation_scale": 2}}},
        {"asset_correlation": 0.05, "stresses": {"s": {"correlation_blend": 0.2}}},
    ]
    for way in ways:
        result = run(book, paths=400_000, thresholds=[2.5], contributions=[], **way).isel(stress=-1)
        agrees(
            result,
            "threshold_probability",
            stats.multivariate_normal(cov=[[1, 0.24], [0.24, 1]]).cdf([special.ndtri(0.1)] * 2),
        )


def test_fixing_a_factor_moves_the_correlated_ones():
    book = loans(40, pd=0.02, market=0.0, energy=0.5)
    result = run(book, factors=FACTORS, factor_correlation=0.6, stresses={"s": {"factors": {"market": -2}}}).sel(
        stress="s"
    )
    pd = special.ndtr((special.ndtri(0.02) + 0.5 * 0.6 * 2) / np.sqrt(1 - 0.25 * 0.36))
    assert result.pd.values == pytest.approx(pd)
    agrees(result, "expected_loss", 40 * pd)
    agrees(result, "expected_shortfall", result.expected_shortfall_exact)
    assert result.tail_factor.sel(factor="market").values == pytest.approx(-2)
    heavy = run(book, factors=FACTORS, copula="t", degrees_of_freedom=3, stresses={"s": {"factors": {"energy": -2}}})
    assert heavy.pd[1, 0] == pytest.approx(stats.nct.cdf(stats.t.ppf(0.02, 3) / 0.75**0.5, 3, -1 / 0.75**0.5))
    agrees(heavy, "expected_loss", heavy.expected_loss_exact)


@SAMPLINGS
def test_stresses_share_their_random_numbers(sampling, tmp_path):
    stresses = {"same": {}, "lgd": {"lgd_scale": 1.25}, "pd": {"pd_scale": 1.1, "where": {"sector": "energy"}}}
    keys = {"factors": FACTORS, "paths": 20_000, "sampling": sampling}
    result = run(mixed(), tmp_path / "x.zarr", stresses=stresses, **keys)
    loss = xr.open_zarr(tmp_path / "x.zarr", group="losses").loss.values
    assert (loss[1] == loss[0]).all() and (loss[3] >= loss[0]).all() and loss[2] == pytest.approx(1.25 * loss[0])
    assert (result.expected_shortfall_difference_se.sel(stress=["base", "same"]) == 0).all()
    assert (result.expected_shortfall_difference_se < 0.5 * result.expected_shortfall_se).all()
    assert result.pd.sel(stress="pd").values == pytest.approx(mixed().pd * np.where(mixed().energy > 0, 1.1, 1))
    assert (run(mixed(), **keys).expected_shortfall[0] == result.expected_shortfall[0]).all()


def test_severities_and_horizons_are_dimensions():
    stresses = {"a": {"pd_scale": 2}, "b": {"factors": {"market": [-1, -2]}, "severity": 1}}
    result = run(
        loans(20, pd=0.01), asset_correlation=0.2, paths=20_000, horizon=[1, 5], severity=[0, 2], stresses=stresses
    )
    assert result.expected_shortfall.dims == ("stress", "horizon", "severity", "market", "level")
    assert result.expected_loss_exact.sel(stress="a", horizon=5, market=-1).values == pytest.approx(
        20 * (1 - 0.99**5) * np.array([1, 4])
    )
    agrees(result, "expected_loss", result.expected_loss_exact)
    text = render(view.tables(result), 80)
    assert "severity" in text and max(map(len, text.splitlines())) <= 80
    assert len(view.tidy(result)) == 3 * 2 * 2 * 2 * 2


def test_default_times_are_nested_and_tranches_share_out_the_loss(tmp_path):
    tranches = {"equity": [0, 0.03], "middle": [0.03, 0.1], "senior": [0.1, 1]}
    result = run(mixed(), tmp_path / "x.zarr", factors=FACTORS, paths=10_000, horizon=[0.5, 2, 5], tranches=tranches)
    assert (np.diff(xr.open_zarr(tmp_path / "x.zarr", group="losses").defaults.values, axis=0) >= 0).all()
    lost = result.tranche_loss.values @ [0.03, 0.07, 0.9] * mixed().exposure.sum()
    assert lost == pytest.approx(result.expected_loss.values)


def test_reverse_stress():
    book = loans(pd=[0.02], market=0.6, energy=0.0)
    result = base(run(book, factors=FACTORS, levels=[0.99], thresholds=[0.5, 2], paths=200_000))
    mean = -0.6 * stats.norm.pdf(special.ndtri(0.02)) / 0.02
    agrees(result, "tail_factor", [mean, 0])
    agrees(result.sel(threshold=0.5), "threshold_factor", [mean, 0])
    assert result.tail_factor_deviation.sel(factor="energy") == pytest.approx(1, abs=0.05)
    assert np.isnan(result.threshold_factor.sel(threshold=2)).all()


def test_beta_lgd_has_its_law_and_its_tie_to_a_factor():
    levels, law = [0.1, 0.5, 0.99], stats.beta(0.4 * 2.84, 0.6 * 2.84)
    alone = run(loans(pd=[1.0], lgd=0.4), lgd_deviation=0.25, levels=levels, stresses={"s": {"lgd_scale": 2}})
    agrees(base(alone), "value_at_risk", law.ppf(levels))
    assert alone.expected_loss_exact[1] == pytest.approx(law.expect(lambda x: min(2 * x, 1), points=[0.5]))
    agrees(alone, "expected_loss", alone.expected_loss_exact)
    keys = {"lgd_factor": "market", "lgd_loading": 0.7, "stresses": {"s": {"factors": {"market": -2}}}}
    tied = run(loans(30, pd=0.03, lgd=0.4, lgd_deviation=0.25), asset_correlation=0.25, **keys)
    z, weight = special.roots_hermitenorm(40)

    def expected(factor):
        lgd = law.ppf(special.ndtr(-0.7 * factor + np.sqrt(0.51) * z)) @ weight / weight.sum()
        return 30 * lgd * special.ndtr((special.ndtri(0.03) - 0.5 * factor) / 0.75**0.5)

    truth = [np.average([expected(factor) for factor in z], weights=weight), expected(-2)]
    assert tied.expected_loss_exact.values == pytest.approx(truth, rel=1e-5)
    agrees(tied, "expected_loss", truth)


def test_the_shortfalls_error_allows_for_a_var_one_step_too_high():
    # Just over 1% of this sample is a loss. Had it been 0.98%, well within its error, the shortfall would be 0.98.
    found = mc.risk_measures([0] * 19_796 + [1] * 204, levels=0.99)
    assert found.expected_shortfall.item() == 1
    assert 0.01 < found.expected_shortfall_se.item() < math.sqrt(0.01 / 20_000) / 0.01
    assert mc.risk_measures([0] * 19_000 + [1] * 1000, levels=0.99).expected_shortfall_se.item() == 0


def test_shifts_that_do_little_good_leave_most_paths_alone(tmp_path):
    book = loans(exposure=np.linspace(1, 2, 600), pd=0.005, sector=[f"s{n % 200}" for n in range(600)])
    keys = {"sector": "sector", "asset_correlation": 0.7, "paths": 4096, "contributions": []}
    run(book, tmp_path / "x.zarr", sampling="importance", **keys)
    # No weight above 2 means no second moment above twice that of plain sampling.
    assert xr.open_zarr(tmp_path / "x.zarr", group="losses", consolidated=False).weight.max() <= 2


def test_a_threshold_too_far_out_is_flagged_unless_no_loss_can_pass_it():
    result = run(loans(10, pd=0.01), asset_correlation=0.1, paths=10_000, thresholds=[0.5, 8, 10])
    assert [warning[:26] for warning in result.attrs["warnings"]] == ["Threshold 8 is too far out"]


def test_a_level_too_far_out_is_flagged():
    with pytest.warns(mc.ResultWarning, match=r"Level 0.99 is too far out for 50 paths.*too thin"):
        result = mc.run({"study": "portfolio", "holdings": mixed(), "factors": FACTORS, "paths": 50, "levels": 0.99})
    assert all(np.isfinite(result[name]).all() for name in result)
    assert run(mixed(), factors=FACTORS, paths=10_000).attrs["warnings"] == []
    assert np.isfinite(run(mixed(), factors=FACTORS, paths=1).expected_shortfall_se).all()


@SAMPLINGS
def test_more_paths_equal_a_fresh_run_and_keep_the_old_blocks(sampling, tmp_path, monkeypatch):
    monkeypatch.setattr(stages, "_MOST_PATHS", 4096)
    keys = {"factors": FACTORS, "sampling": sampling, "lgd_deviation": 0.2, "copula": "t", "degrees_of_freedom": 5}
    keys |= {"stresses": {"s": {"factors": {"energy": -1}}}}
    run(mixed(), tmp_path / "a.zarr", paths=9001, **keys)
    first = xr.open_zarr(tmp_path / "a.zarr", group="losses").loss.values
    simulate, starts = stages._simulate, set()
    with monkeypatch.context() as patch:
        patch.setattr(stages, "_simulate", lambda run, block: starts.add(block["path"].start) or simulate(run, block))
        raised = run(mixed(), tmp_path / "a.zarr", paths=15_000, **keys)
    assert starts == {8192, 12288}
    assert (xr.open_zarr(tmp_path / "a.zarr", group="losses").loss.values[:, :9001] == first).all()
    fresh = mc.run({"study": "portfolio", "seed": 1, "holdings": mixed(), "paths": 15_000} | keys, threads=3)
    xr.testing.assert_equal(raised, fresh)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "a.zarr").load(), fresh)


@pytest.mark.slow
def test_worker_processes_give_the_same_bits():
    scenario = {
        "study": "portfolio",
        "holdings": mixed(),
        "factors": FACTORS,
        "sampling": "importance",
        "paths": 200_000,
    }
    xr.testing.assert_equal(mc.run(scenario, workers=2), mc.run(scenario, threads=1))


@pytest.mark.parametrize("name", ["portfolio-stress", "rating-migration"])
def test_bundled_scenarios(name):
    from mcengine.studies.shared.loading import load_scenario

    scenario, folder = load_scenario(name)
    files = {key: folder / scenario[key] for key in ("holdings", "transitions", "curves") if key in scenario}
    result = mc.run(scenario | files | {"paths": 20_000})
    agrees(result, "expected_loss", result.expected_loss_exact)
    assert result.attrs["warnings"] == []
    assert "Contributions to shortfall at 0.999, by sector" in render(view.tables(result), 80)
