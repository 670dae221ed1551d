"""Jump diffusions on fine grids, whose dates are filled in only where a barrier is near."""

import numpy as np
import pytest
from scipy import stats

import mcengine as mc
from mcengine.kernels.draws import AntitheticDraws, Draws
from mcengine.models.process import asset_process
from mcengine.simulation.sampler import Case
from mcengine.simulation.time_grid import dates_for

KOU = {"drift": 0.1, "volatility": 0.3, "jump_rate": 3, "up_probability": 0.3, "up_decay": 25, "down_decay": 10}
MERTON = {"drift": 0.05, "volatility": 0.1, "jump_rate": 40, "jump_mean": -0.01, "jump_volatility": 0.06}
MODELS = [mc.Kou(**KOU), mc.MertonJump(**MERTON)]


def scenario(**keys):
    firm = {"asset": 100, "debt": 70}
    return {"study": "default_probability", "default": "monitored", "firm": firm, "models": {"kou": KOU}} | keys


def outcome(model, debts, horizons, draws):
    cases = [
        Case("monitored", horizon, {"asset": 100, "debt": debt, "barrier": debt, "barrier_growth": 0.0})
        for debt in debts
        for horizon in horizons
    ]
    process = asset_process(model, 100).on_grid(252)
    draws.move(64, 3000)
    return [part.copy() for part in process.experiment(cases, dates_for(horizons, 252), False).outcome(draws)]


@pytest.mark.parametrize("model", MODELS, ids=["kou", "merton"])
@pytest.mark.parametrize("kind", [Draws, AntitheticDraws])
@pytest.mark.parametrize("horizons", [[1.0], [0.001, 0.3, 96 / 252, 1.7]], ids=["on the grid", "off it"])
def test_no_default_of_the_whole_path_is_passed_over(model, kind, horizons):
    debts, dates = [99.0, 85.0, 84.9, 60.0], dates_for(horizons, 252)
    paths = asset_process(model, 100).on_grid(252).paths(kind(5), dates.times, 64, 3000)[:, 1:]
    weight, loss = (part.reshape(len(debts), len(horizons), -1) for part in outcome(model, debts, horizons, kind(5)))
    for i, debt in enumerate(debts):
        for j, horizon in enumerate(horizons):
            seen = paths[:, (dates.monitored & (dates.times[1:] < horizon)) | (dates.times[1:] == horizon)]
            defaults, first = (seen <= debt).any(axis=1), (seen <= debt).argmax(axis=1)
            np.testing.assert_array_equal(weight[i, j], defaults)
            lost = 1 - seen[np.arange(len(seen)), first] / debt
            np.testing.assert_allclose(loss[i, j][defaults], lost[defaults], atol=1e-13)


def test_a_cell_keeps_its_bits_beside_other_debts_and_horizons():
    alone = outcome(MODELS[0], [70.0], [1.0], Draws(2))
    among = outcome(MODELS[0], [95.0, 70.0], [0.25, 1.0, 2.0], Draws(2))
    np.testing.assert_array_equal(alone[1][0], among[1][4])
    np.testing.assert_array_equal(alone[0][0], among[0][4])


def test_a_longer_horizon_extends_the_paths():
    short, long = (mc.simulate(MODELS[0], 100, horizon, 252, paths=50).values for horizon in (0.25, 1))
    np.testing.assert_array_equal(short, long[:, : short.shape[1]])


def test_the_steps_of_the_diffusion_are_independent_normals():
    calm = mc.Kou(**KOU | {"jump_rate": 1e-12})
    paths = mc.simulate(calm, 100, horizon=20.5 / 252, steps_per_year=252, paths=100_000, seed=3)
    steps = np.diff(paths.time)
    normals = (np.diff(np.log(paths.values)) - (0.1 - 0.045) * steps) / (0.3 * np.sqrt(steps))
    assert np.abs(normals.T @ normals / len(normals) - np.eye(21)).max() < 0.016
    assert stats.kstest(normals.ravel(), "norm").pvalue > 0.01


def test_odd_paths_mirror_the_diffusion_of_even_ones():
    process, times = asset_process(mc.Kou(**KOU | {"jump_rate": 1e-12}), 1).on_grid(252), np.arange(21) / 252
    pairs = np.log(process.paths(AntitheticDraws(1), times, 0, 40))
    np.testing.assert_array_equal(pairs[::2], np.log(process.paths(Draws(1), times, 0, 20)))
    np.testing.assert_allclose(pairs[::2] + pairs[1::2], np.tile(2 * 0.055 * times, (20, 1)), atol=1e-12)


def test_the_rules_that_share_the_paths_agree_with_their_closed_forms():
    result = mc.run(scenario(default=["maturity", "monitored", "first_passage"], paths=200_000), threads=1)
    for rule in ("maturity", "first_passage"):
        found = result.sel(default=rule)
        assert abs(found.pd.item() - MODELS[0].default_probability(100, 70, 1, default=rule)) < 3 * found.pd_se.item()
    assert mc.run(scenario(paths=200_000), threads=1).pd.item() == result.pd.sel(default="monitored").item()


def test_the_monitored_pd_is_that_of_paths_drawn_step_by_step():
    strides, steps = (mc.run(scenario(paths=2**19, sampling=way), threads=1) for way in ("plain", "sobol"))
    for name in ("pd", "lgd"):
        error = np.hypot(strides[f"{name}_se"].item(), steps[f"{name}_se"].item())
        assert abs(strides[name].item() - steps[name].item()) < 3 * error


def test_a_store_of_paths_drawn_step_by_step_is_computed_anew(tmp_path, monkeypatch, caplog):
    with monkeypatch.context() as before:
        before.setattr("mcengine.models.assets.jump_diffusion._FINE_GRID", np.inf)
        old = mc.run(scenario(paths=4096), tmp_path / "x.zarr", threads=1)
    with caplog.at_level("INFO", "mcengine"):
        extended = mc.run(scenario(paths=2**18), tmp_path / "x.zarr", threads=1)
    assert extended.pd.item() == mc.run(scenario(paths=2**18), threads=1).pd.item() != old.pd.item()
    assert "anew" in caplog.text
