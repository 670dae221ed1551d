import warnings

import numpy as np
import pytest
import xarray as xr

import mcengine as mc
from mcengine.report.terminal import render
from mcengine.report.views import estimator_bias as view
from mcengine.studies.estimator_bias import blocks, design
from mcengine.studies.estimator_bias.summary import passes
from mcengine.studies.registry import study_from
from tests.studies.estimator_bias.scenarios import CEV, GBM, KOU, run_with_draws, scenario

pytestmark = pytest.mark.filterwarnings("ignore::mcengine.ResultWarning")

BOUNDED = {"kind": "mle", "label": "bounded", "bounds": {"volatility": [0.28, 1.0]}}
# Some of the CEV firms are absorbed at zero, so their fits fail.
MIXED = scenario(
    replications=150,
    estimators=["kmv", BOUNDED, "jmr_rv"],
    firm={"debt": [40, 60, 80]},
    models={"gbm": GBM, "cev": CEV | {"volatility": 0.7, "elasticity": [0.0, 0.5]}},
)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(design, "_LONGEST_BLOCK", 64)
    monkeypatch.setattr(design, "_MOST_CELLS_IN_BLOCK", 4)
    monkeypatch.setattr(passes, "_SLAB_VALUES", 1)


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    store = tmp_path_factory.mktemp("mixed") / "x.zarr"
    with pytest.warns(mc.ResultWarning, match=r"fits failed \(\d+ bad_equity"):
        return *run_with_draws(MIXED, store), store


def assert_close(found, expected):
    xr.testing.assert_allclose(
        found.reset_coords(drop=True), expected.broadcast_like(found).reset_coords(drop=True), rtol=1e-9, atol=1e-14
    )


def test_draws_are_labelled_and_open_in_plain_xarray(mixed):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        draws = xr.open_zarr(mixed[2], group="draws")
    for name in ("drift_hat", "volatility_hat", "asset_error", "pd_error", "status"):
        assert draws[name].dims == ("model", "estimator", "debt", "elasticity", "replication")
    assert draws.estimator.values.tolist() == ["kmv", "bounded", "jmr_rv"]
    assert draws.status.dtype == np.int8
    gbm = draws.volatility_hat.sel(model="gbm")
    np.testing.assert_array_equal(gbm.sel(elasticity=0), gbm.sel(elasticity=0.5))


@pytest.mark.parametrize("name", ["volatility_hat", "asset_error", "pd_error"])
def test_statistics_are_those_of_the_draws(mixed, name):
    result, draws, _ = mixed
    values = draws[name]
    truth = xr.DataArray([0.3, 0.7], {"model": ["gbm", "cev"]}) if name == "volatility_hat" else 0
    std = values.std("replication", ddof=1)
    expected = {
        "mean": values.mean("replication"),
        "median": values.median("replication"),
        "std": std,
        "bias": (values - truth).mean("replication"),
        "bias_se": std / values.count("replication") ** 0.5,
        "rmse": ((values - truth) ** 2).mean("replication") ** 0.5,
    }
    for statistic, value in expected.items():
        assert_close(result[name].sel(statistic=statistic), value)


def test_coverage_is_among_the_fits_with_an_interval(mixed):
    result, draws = (part.sel(estimator="bounded", model="gbm") for part in mixed[:2])
    inside = abs(np.log(draws.volatility_hat / 0.3)) <= 1.959964 * draws.volatility_se / draws.volatility_hat
    expected = inside.sum("replication") / draws.volatility_se.count("replication")
    assert (draws.volatility_se.count("replication") < 150).all()
    assert_close(result.volatility_hat.sel(statistic="coverage"), expected)


def test_failures_and_flags_are_counted_apart(mixed):
    result, draws, _ = mixed
    absorbed = draws.true_asset == 0
    assert absorbed.any()
    assert (draws.status.where(absorbed, 3) >= 3).all()
    assert_close(result.failure_rate, (draws.status >= 3).mean("replication"))
    assert_close(result.fits, draws.volatility_hat.count("replication"))
    at_bound = abs(draws.volatility_hat.sel(estimator="bounded", model="gbm") - 0.28) < 1e-9
    assert at_bound.any("replication").all()
    assert_close(result.flag_rate.sel(estimator="bounded", model="gbm"), at_bound.mean("replication"))


def test_paired_differences_are_those_of_the_draws(mixed):
    result, draws, _ = mixed
    error = draws.asset_error
    for name, values in (("paired_difference", error), ("paired_mse_difference", error**2)):
        gap = values - values.rename(estimator="versus")
        assert_close(result[name].sel(quantity="asset_error"), gap.mean("replication"))
        standard_error = gap.std("replication", ddof=1) / gap.count("replication") ** 0.5
        assert_close(result[f"{name}_se"].sel(quantity="asset_error"), standard_error)


def test_histograms_are_those_of_the_draws(mixed):
    cell = {"model": "cev", "estimator": "kmv", "debt": 80, "elasticity": 0}
    found = xr.open_zarr(mixed[2], group="histograms").sel(quantity="drift_hat", **cell).load()
    values = mixed[1].drift_hat.sel(cell).dropna("replication")
    assert (found.low, found.high) == (values.min(), values.max())
    np.testing.assert_array_equal(found["count"], np.histogram(values, 40)[0])


def test_the_view_shows_every_model_and_the_failures(mixed):
    text = render(view.tables(mixed[0]), 80)
    assert max(map(len, text.splitlines())) <= 80
    assert f"{mixed[0].failure_rate.max().item():.4f}" in text


def test_a_tree_of_passes_gives_the_same_bits(monkeypatch, small_blocks):
    in_memory = mc.run(MIXED | {"models": {"gbm": GBM}})
    monkeypatch.setattr("mcengine.engine.reductions._LEAF_BLOCKS", 1)
    xr.testing.assert_identical(mc.run(MIXED | {"models": {"gbm": GBM}}), in_memory)


def test_a_replication_depends_on_no_count_block_batch_or_other_cell(tmp_path, monkeypatch):
    moving = {"debt_volatility": 0.1, "initial_maturity": 3}
    models = {"gbm": GBM, "cev": CEV, "kou": KOU}
    base = scenario(
        moving | {"debt": [40, 80]}, {"trading_noise": 0.01}, estimators=["kmv", "mle", "ehh"], models=models
    )
    _, many = run_with_draws(base | {"replications": 75}, tmp_path / "many.zarr", threads=2)
    monkeypatch.setattr(design, "_LONGEST_BLOCK", 8)
    monkeypatch.setattr(blocks, "_BATCH_VALUES", 3 * 53)
    alone = base | {"replications": 9, "firm": base["firm"] | {"debt": [80]}}
    _, few = run_with_draws(alone, tmp_path / "few.zarr", threads=1)
    xr.testing.assert_equal(few, many.sel(debt=[80], replication=range(9)))


def test_an_extended_run_equals_a_fresh_one(tmp_path, small_blocks):
    mc.run(scenario(replications=70), tmp_path / "x.zarr")
    xr.testing.assert_identical(
        mc.run(scenario(replications=200), tmp_path / "x.zarr"), mc.run(scenario(replications=200))
    )


def test_a_repeated_model_is_computed_once(monkeypatch, small_blocks):
    simulate, seen = blocks.simulate_firms, []
    monkeypatch.setattr(blocks, "simulate_firms", lambda cell, *rest: seen.append(cell.label) or simulate(cell, *rest))
    wide = {"kind": "gbm", "drift": 0.1, "volatility": [0.1, 0.2, 0.3, 0.4, 0.5, 0.6]}
    mc.run(scenario(models={"gbm": GBM, "wide": wide}))
    assert sorted(seen) == ["gbm"] + 6 * ["wide"]


def test_one_replication_has_a_mean_but_no_spread():
    result = mc.run(scenario(replications=1))
    found = result.volatility_hat.squeeze().to_series()
    assert found["mean"] == found["median"] > 0
    assert np.isnan(found[["std", "bias_se"]]).all()
    assert "kmv" in render(view.tables(result), 80)


def test_the_stored_scenario_runs_again_to_the_same_result(mixed):
    xr.testing.assert_identical(mc.run(mixed[0].attrs["scenario"]), mixed[0])


@pytest.mark.parametrize(
    ("models", "default", "revised"),
    [
        ({"kou": KOU}, "first_passage", True),
        ({"cev": CEV}, "first_passage", True),
        ({"kou": KOU}, "maturity", False),
        ({"gbm": GBM}, "first_passage", False),
    ],
)
def test_only_blocks_with_a_revised_true_pd_leave_the_released_key(models, default, revised):
    stage = next(study_from(scenario(models=models, default=default)).stages({}))
    assert bool(stage.key) == revised
