"""Errors that must not collapse, and the warning that a simulation contradicts an exact value."""

import numpy as np
import pytest
import xarray as xr

import mcengine as mc
from mcengine.models.process import AssetProcess
from tests.studies.default_probability.studies import DIFFUSION, SAMPLINGS, model, run
from tests.studies.default_probability.test_accuracy import over_seeds


def test_the_spread_has_an_error_when_every_tilted_path_defaults_alike():
    law = mc.GieseckeGoldberg(drift=0.0694, volatility=0.0223, recovery=0.4, barrier_deviation=0.0123)
    found = over_seeds([70221, 0], {"m": law}, {"debt": 99.9, "rate": 0.03}, sampling="importance", paths=16384)
    assert abs((found.spread - found.spread_exact) / found.spread_se).max(skipna=False) < 3
    assert (found.spread_se >= 0.999 * 0.6 * found.risk_neutral_pd_se / (1 - 0.6 * found.risk_neutral_pd)).all()


@pytest.mark.parametrize("sampling", SAMPLINGS[:3])
def test_losses_and_spreads_cover_with_few_defaults_or_none(sampling):
    found = over_seeds(range(100), "gbm", {"debt": [40, 46, 50, 54], "rate": 0.08}, sampling=sampling, paths=2048)
    for name in ("lgd", "spread"):
        scores = abs(found[name] - found[f"{name}_exact"]) / found[f"{name}_se"]
        assert (scores < 1.96).sum() > 0.93 * scores.count()
    assert (found.spread_se > 0).all()


def test_a_loss_has_no_error_only_if_it_is_certain():
    """No jump is seen to carry the assets through the barrier, yet one could."""
    models = {"gbm": DIFFUSION, "kou": model("kou", jump_rate=1e-6)}
    found = run(models, {"rate": 0.03}, default="first_passage", paths=2000).squeeze()
    assert (found.lgd == 0).all()
    assert found.lgd_se[0] == found.spread_se[0] == 0
    assert found.lgd_se[1] == pytest.approx(1 / found.defaults[1].item())
    assert found.spread_se[1] == pytest.approx(1 / 2000)


def test_a_run_that_sees_no_survivor_says_so():
    (warning,) = run("gbm", {"debt": [70, 300]}, paths=1000).attrs["warnings"]
    assert warning.startswith("No survivors were seen in one cell (model gbm, debt 300")


@pytest.mark.parametrize("sampling", SAMPLINGS)
@pytest.mark.parametrize("name", ["pd", "lgd", "spread"])
def test_a_contradicted_exact_value_is_warned_of(monkeypatch, name, sampling):
    right = AssetProcess.exact

    def wrong(*arguments):
        return {key: value * (1.1 if key == name else 1) for key, value in right(*arguments).items()}

    keys = {"firm": {"debt": 85, "rate": 0.03}, "sampling": sampling, "paths": 50_000}
    assert not run(**keys).attrs["warnings"]
    monkeypatch.setattr(AssetProcess, "exact", wrong)
    (warning,) = run(**keys).attrs["warnings"]
    assert warning.startswith(f"The simulated {name} contradicts its exact value")


@pytest.mark.parametrize("sampling", SAMPLINGS[:3])
def test_many_sound_cells_raise_no_false_alarm(sampling):
    firm = {"debt": np.linspace(30, 200, 50), "horizon": np.linspace(0.1, 5, 20), "rate": 0.03}
    runs = [run("gbm", firm, sampling=sampling, paths=2048, seed=seed) for seed in range(2)]
    assert abs(xr.concat([found.z_score for found in runs], "seed", combine_attrs="drop")).max() > 2.5
    assert not [text for found in runs for text in found.attrs["warnings"] if "contradicts" in text]


@pytest.mark.parametrize(
    ("volatility", "debt", "keys"),
    [
        (0.01, 99, {"steps_per_year": 12}),
        (0.01, 99, {"steps_per_year": 12, "target_relative_error": 0.1}),
        (0.002, 99.97, {}),
        (0.01, 99.9, {"steps_per_year": 4}),
    ],
)
def test_tilted_cev_paths_are_weighed_where_they_cross(volatility, debt, keys):
    """The drift is so strong that the PD is the chance of ever touching, which the scale function gives."""
    law = model("cev", volatility=volatility, elasticity=0.5)
    found = run({"m": law}, {"debt": debt}, default="first_passage", sampling="importance", **keys)
    assert abs(found.pd - np.exp(-2 * 0.08 / volatility**2 * (1 - debt / 100))) < 3 * found.pd_se < 0.003 * found.pd


@pytest.mark.parametrize(("volatility", "debt"), [(0.01, 99), (0.002, 99.97), (0.03, 90)])
def test_a_tilt_under_a_random_rate_finds_the_early_passages_of_a_levered_quiet_firm(volatility, debt):
    rates = {"rate": 0.05, "mean_rate": 0.05, "reversion": 0.3, "rate_volatility": 0.002}
    law = mc.LongstaffSchwartz(volatility=volatility, risk_premium=0.03, **rates)
    found = run({"m": law}, {"debt": debt}, sampling="importance", steps_per_year=1)
    assert abs(found.z_score) < 3.3
    assert found.pd_se < 0.01 * np.sqrt(1e6 / 20_000) * found.pd
