"""Changing any key changes the result, or is refused, or is warned of: for every model, rule and sampling."""

import dataclasses
import itertools

import pytest
import xarray as xr

import mcengine as mc
from mcengine.models.registry import model_class
from mcengine.studies.default_probability import Scenario
from tests.studies.default_probability.audit import FAMILIES
from tests.studies.default_probability.studies import DIFFUSION, MODELS, SAMPLINGS, run, scenario
from tests.studies.key_walk import walk_keys

VASICEK = {"volatility": 0.25, "rate": 0.03, "mean_rate": 0.05, "reversion": 0.3, "rate_volatility": 0.03}
HESTON = {"long_run_volatility": 0.3, "reversion": 1, "volatility_of_variance": 0.5, "correlation": -0.6}
BASES = MODELS | {
    "heston": DIFFUSION | HESTON,
    "constant_intensity": {"intensity": 0.1},
    "piecewise_intensity": {"intensity": {1: 0.05, 2: 0.1}, "recovery": 0.3},
    "cir_intensity": {"intensity": 0.05, "mean_intensity": 0.1, "reversion": 0.5, "volatility": 0.1, "recovery": 0.3},
    "longstaff_schwartz": VASICEK,
    "collin_dufresne_goldstein": VASICEK | {"leverage_reversion": 0.2, "target_leverage": 0.6},
    "leland_toft": DIFFUSION | {"coupon": 4, "maturity": 5, "tax_rate": 0.2, "bankruptcy_cost": 0.2},
    "geske": DIFFUSION,
    "giesecke_goldberg": DIFFUSION | {"barrier_deviation": 0.1},
}
PARAMETERS = {"drift": 0.02, "volatility": 0.35, "payout": 0.05, "elasticity": 0.8, "reference_asset": 150}
PARAMETERS |= {"jump_rate": 5, "up_probability": 0.6, "up_decay": 8, "down_decay": 5, "jump_mean": -0.2}
PARAMETERS |= {"jump_volatility": 0.3, "q": 1.2, "beta": 15, "recovery": 0.5, "recovery_of": "face", "intensity": 0.2}
PARAMETERS |= {"mean_intensity": 0.3, "reversion": 2, "rate": 0.1, "mean_rate": 0.15, "rate_volatility": 0.08}
PARAMETERS |= {"risk_premium": 0.05, "correlation": 0.8, "leverage_reversion": 0.6, "target_leverage": 0.9}
PARAMETERS |= {"rate_sensitivity": 8, "coupon": 6, "maturity": 2, "tax_rate": 0.1, "bankruptcy_cost": 0.4}
PARAMETERS |= {
    "short_debt": 20,
    "short_horizon": 0.5,
    "coupons": {0.5: 5},
    "barrier_deviation": 0.2,
    "lowest_asset": 80,
}
PARAMETERS |= {"long_run_volatility": 0.4, "volatility_of_variance": 0.8}
FIRM = {"asset": 110, "debt": 60, "horizon": 1.5, "barrier": 80, "barrier_growth": 0.1, "rate": 0.06}
IN_CI = {(*family, SAMPLINGS[number % 4]) for number, family in enumerate(FAMILIES)}
MODES = [
    pytest.param(*family, sampling, marks=() if (*family, sampling) in IN_CI else pytest.mark.slow)
    for family, sampling in itertools.product(FAMILIES, SAMPLINGS)
]


@pytest.mark.filterwarnings("ignore::mcengine.ResultWarning")
@pytest.mark.parametrize(("kind", "rule", "sampling"), MODES)
def test_every_key_has_an_effect_or_the_user_is_told(tmp_path, kind, rule, sampling):
    def with_kept_paths(changed):
        if not changed.get("keep_paths"):
            return mc.run(changed, threads=1)
        found = mc.run(changed, tmp_path / "x.zarr", threads=1)
        kept = xr.open_zarr(tmp_path / "x.zarr", group="kept_paths").value.load()
        return found.assign(kept=kept) if kept.notnull().any() else found

    base = scenario({kind: BASES[kind]}, default=rule, sampling=sampling, steps_per_year=4, paths=1024)
    if "intensity" in kind:
        base["firm"] = {}
    elif kind in ("leland_toft", "geske"):
        base["firm"]["rate"] = 0.03
    if kind not in MODELS and kind not in ("leland_toft", "geske"):
        base["firm"]["horizon"] = [1, 2, 3, 4]  # a result that is one count of defaults may tie by chance
    changes = {"seed": 2, "paths": 2048, "block_scale": 2, "steps_per_year": 50, "keep_paths": 2}
    changes |= {"default": "monitored" if rule == "maturity" else "maturity", "target_relative_error": 1e-4}
    changes |= {"sampling": "antithetic" if sampling == "sobol" else "sobol"}
    changes |= {f"firm.{key}": value for key, value in FIRM.items()}
    changes |= {
        f"models.{kind}.{field.name}": PARAMETERS[field.name] for field in dataclasses.fields(model_class(kind))
    }
    if kind == "piecewise_intensity":
        changes[f"models.{kind}.intensity"] = {1: 0.2}
    outcomes = walk_keys(Scenario, base, changes, run=with_kept_paths)
    assert [key for key, outcome in outcomes.items() if outcome == "refused"] == ["default"] * (rule == "native")


@pytest.mark.parametrize(
    ("kind", "parameters", "firm", "text"),
    [
        ("longstaff_schwartz", {}, {"rate": 0.05}, "firm.rate = 0.05 only asks for the spread"),
        ("giesecke_goldberg", {"lowest_asset": 120}, {}, "models.giesecke_goldberg.lowest_asset = 120 has no effect"),
        ("geske", {"short_horizon": 0.5}, {"rate": 0.03}, "short_horizon = 0.5 has no effect without short_debt"),
        ("collin_dufresne_goldstein", {}, {"barrier": 50}, "firm.barrier has no effect"),
    ],
)
def test_a_warning_names_the_idle_setting(kind, parameters, firm, text):
    (warning,) = run({kind: BASES[kind] | parameters}, firm, paths=1000).attrs["warnings"]
    assert text in warning


def test_a_setting_that_some_cell_uses_draws_no_warning():
    models = {"gbm": DIFFUSION, "constant_intensity": {"intensity": 0.1, "recovery": [0, 0.4], "recovery_of": "market"}}
    assert not run(models, {"barrier": 60}, default=["monitored", "native"], steps_per_year=4).attrs["warnings"]
