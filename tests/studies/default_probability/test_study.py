"""What the study promises besides accuracy: its layout, the same bits, its edges and its refusals."""

import numpy as np
import pytest
import xarray as xr

import mcengine as mc
from mcengine.report.terminal import render
from mcengine.report.views import default_probability as view
from mcengine.studies.default_probability.scenario import Firm, Scenario
from mcengine.studies.registry import study_from
from tests.studies.default_probability.studies import DIFFUSION, MODELS, RULES, SAMPLINGS, model, run, scenario

ALL = " ".join(MODELS)


def test_the_result_lies_over_models_rules_and_sweeps():
    models = {"gbm": DIFFUSION, "low": {"kind": "cev", **DIFFUSION, "elasticity": [0.2, 0.8]}}
    found = run(models, {"debt": [70, 50], "horizon": [5, 1]}, default="maturity")
    assert dict(found.pd.sizes) == {"model": 2, "default": 1, "debt": 2, "horizon": 2, "elasticity": 2}
    assert (found.pd.sel(model="gbm").diff("elasticity") == 0).all()
    exact = model("cev", elasticity=0.8).default_probability(100, 50, 5)
    assert found.pd_exact.sel(model="low", debt=50, horizon=5, elasticity=0.8) == pytest.approx(exact, rel=1e-12)
    assert abs(found.z_score).max() < 4


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_a_cell_is_the_same_alone_and_in_a_grid(sampling):
    keys = {"sampling": sampling, "steps_per_year": 12, "paths": 3000}
    grid = run(ALL, {"debt": [50, 70, 90], "asset": [100, 120]}, default=["maturity", "first_passage"], **keys)
    for kind, rule in (("kou", "first_passage"), ("cev", "maturity"), ("qgaussian", "maturity")):
        alone, cell = run(kind, default=rule, **keys).squeeze(), grid.sel(model=kind, default=rule, debt=70, asset=100)
        assert [alone[name] for name in ("pd", "pd_se", "lgd")] == [cell[name] for name in ("pd", "pd_se", "lgd")]


def test_more_cases_than_one_block_reads_share_their_paths():
    debts = np.linspace(40, 99, 150)
    found = run("kou", {"debt": debts}, default="first_passage", paths=2000).pd.squeeze()
    assert (found.diff("debt") >= 0).all()
    assert found[140] == run("kou", {"debt": debts[140]}, default="first_passage", paths=2000).pd.squeeze()


def test_threads_leave_the_bits_alone():
    big = scenario("gbm kou", default=RULES, steps_per_year=1000, paths=70_000)
    xr.testing.assert_equal(mc.run(big, threads=1), mc.run(big, threads=2))


def test_money_has_no_unit():
    small, large = (run(ALL, {"asset": 100 * unit, "debt": 70 * unit}, default=RULES, paths=2000) for unit in (1, 1e9))
    xr.testing.assert_allclose(small, large, rtol=1e-6, atol=1e-9)


def test_the_term_structure_rises_path_by_path():
    firm = {"horizon": np.linspace(0.05, 3, 40)}
    assert (run(ALL, firm, default="first_passage", steps_per_year=4, paths=300).pd.diff("horizon") >= 0).all()


@pytest.mark.parametrize("sampling", SAMPLINGS)
@pytest.mark.parametrize("target", [{}, {"target_relative_error": 0.01}])
def test_raising_paths_equals_a_fresh_run(tmp_path, sampling, target):
    keys = {"default": "monitored", "steps_per_year": 52, "sampling": sampling, **target}
    firm, store = {"debt": [50, 90]}, tmp_path / "x.zarr"
    run("gbm kou", firm, store, paths=5001, **keys)
    xr.testing.assert_equal(
        run("gbm kou", firm, store, paths=40_000, **keys), run("gbm kou", firm, paths=40_000, **keys)
    )


def test_each_cell_stops_at_its_own_target():
    found = run("gbm", {"debt": [0, 40, 60, 90]}, target_relative_error=0.01, paths=1_500_000).squeeze()
    assert found.paths.values.tolist() == [4096, 1_500_000, 2**20, 2**15]
    assert (found.pd_se <= 0.01 * found.pd).values.tolist() == [True, False, True, True]
    assert found.pd.sel(debt=90) == run("gbm", {"debt": 90}, paths=2**15).pd.squeeze()
    (warning,) = found.attrs["warnings"]
    assert "not reached" in warning
    assert "debt 40" in warning


def test_convergence_holds_the_results_of_shorter_runs(tmp_path):
    found = run("gbm kou", store=tmp_path / "x.zarr", paths=5000)
    history = xr.open_zarr(tmp_path / "x.zarr", group="convergence")
    assert history.paths.values.tolist() == [128, 256, 512, 1024, 2048, 4096, 5000]
    np.testing.assert_array_equal(history.pd.sel(paths=5000), found.pd)
    np.testing.assert_array_equal(history.pd_se.sel(paths=512), run("gbm kou", paths=512).pd_se)


@pytest.mark.parametrize("sampling", SAMPLINGS[:3])
def test_kept_paths_are_the_ones_that_the_study_reads(tmp_path, sampling):
    keys = {"default": "monitored", "steps_per_year": 12, "sampling": sampling, "paths": 640, "keep_paths": 640}
    found = run(ALL, {"debt": [70, 90], "asset": [100, 110]}, tmp_path / "x.zarr", **keys)
    kept = xr.open_zarr(tmp_path / "x.zarr", group="kept_paths").value
    assert kept.dims == ("model", "asset", "path", "time")
    assert (abs((kept.min("time") <= found.debt).mean("path") - found.pd) < 1e-15).all()


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_a_firm_at_or_below_its_barrier_has_defaulted(sampling):
    found = run(ALL, {"debt": [100, 125]}, default=RULES[1:], steps_per_year=4, sampling=sampling, paths=500)
    for name in ("pd", "pd_low", "pd_high"):
        assert (found[name] == 1).all()
    np.testing.assert_allclose(found.lgd.sel(debt=125), 0.2)
    assert found.z_score.fillna(0).max() == 0


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_zero_debt_defaults_only_by_absorption(sampling):
    models = MODELS | {"cev": {"drift": 0, "volatility": 0.2, "elasticity": 0.5}}
    found = run(models, {"debt": 0, "horizon": 99}, default=RULES, steps_per_year=1, sampling=sampling, paths=4000)
    others, cev = found.drop_sel(model="cev"), found.sel(model="cev")
    assert (others.pd_high == 0).all()
    assert (abs(cev.pd - 0.603475) < 3.3 * cev.pd_se).all()
    assert (cev.lgd == 1).all()
    assert not found.attrs["warnings"]


@pytest.mark.parametrize("paths", [1, 2, 31, 129])
@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_tiny_runs_give_wide_intervals(paths, sampling):
    found = run("gbm cev", {"debt": [70, 100]}, sampling=sampling, paths=paths)
    assert ((found.pd_low >= 0) & (found.pd_low <= found.pd) & (found.pd <= found.pd_high) & (found.pd_high <= 1)).all()
    assert (found.pd_high - found.pd_low > 0.01).all()


def test_the_table_says_when_no_default_was_seen():
    with pytest.warns(mc.ResultWarning, match="No defaults were seen in one cell .*debt 10"):
        found = mc.run(scenario("gbm", {"debt": [10, 70]}))
    assert found.pd_high.sel(debt=10) == pytest.approx(3.689 / 20_000, rel=1e-3)
    assert "No defaults were seen" in render(view.tables(found), 80)
    assert view.tidy(found)[["debt", "defaults"]].values.tolist() == [[10, 0], [70, found.defaults.max()]]


@pytest.mark.parametrize("name", ["default-probability", "first-passage", "fat-tails", "rare-defaults"])
def test_bundled_scenarios_agree_with_their_closed_forms(name):
    found = mc.run(name, threads=1)
    assert abs(found.z_score).max() < 4
    assert max(map(len, render(view.tables(found), 80).splitlines())) <= 80


def test_the_stored_scenario_builds_the_same_study():
    first = study_from(scenario(ALL, {"debt": [50, 70], "rate": 0.03}))
    assert study_from(first.scenario).scenario == first.scenario


def test_every_key_is_described():
    assert all(field.description for schema in (Scenario, Firm) for field in schema.model_fields.values())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"models": {"kou": MODELS["kou"] | {"up_decay": 1}}}, "models.kou.up_decay = 1.*above 1"),
        ({"models": {"qgaussian": {"q": 3, "beta": 1}}}, "models.qgaussian.q = 3.*below 3"),
        ({"models": {"kou": MODELS["kou"] | {"jump_rate": 1e9}}}, "jump_rate = 1e.09.*limit"),
        ({"models": {"cev": MODELS["cev"] | {"elasticity": -1e5}}}, "elasticity = -100000"),
        ({"default": "monitored", "steps_per_year": 10**9}, "steps_per_year.*limit is 200,000"),
        ({"default": "first-passage"}, "first_passage"),
        ({"default": ["maturity", "native"]}, "'native' has no meaning"),
        ({"default": []}, "empty"),
        ({"sampling": "halton"}, "sobol"),
        ({"paths": 0}, "paths = 0"),
        ({"seed": 2**64}, f"less than {2**64}"),
        ({"paths": 1e30}, "paths"),
        ({"target_relative_error": 1}, "target_relative_error = 1"),
        ({"keep_paths": 30_000}, "more than paths"),
        ({"keep_paths": 10**6, "paths": 10**6}, "mc.simulate"),
        ({"firm": {"asset": 100}}, "firm.debt is missing"),
        ({"firm": {"asset": 100, "debt": -1}}, "firm.debt = -1"),
        ({"firm": {"asset": 100, "debt": 70, "horizon": 0}}, "firm.horizon = 0"),
        ({"firm": {"asset": 100, "debt": list(range(1000)), "barrier": list(range(1000))}}, "1,000,000 cells"),
    ],
)
def test_bad_input_is_refused_before_a_store_is_made(tmp_path, changes, message):
    with pytest.raises(mc.InputError, match=message):
        mc.run(scenario() | changes, tmp_path / "x.zarr")
    assert not list(tmp_path.iterdir())
