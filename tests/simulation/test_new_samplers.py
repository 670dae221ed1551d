"""The seams: a researcher's process, and a model with its own default rule."""

import sys
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest

import mcengine as mc
from mcengine.models import registry
from mcengine.models.base import Model
from mcengine.models.domains import POSITIVE, parameter
from mcengine.simulation.sampler import Experiment, Outcome, Sampler
from tests.studies.default_probability.studies import DIFFUSION, SAMPLINGS, model, run


class Lognormal:
    def paths(self, asset, times, random):
        steps = np.diff(times)
        moves = (0.08 - 0.25**2 / 2) * steps + 0.25 * np.sqrt(steps) * random.normal()
        return asset * np.exp(np.pad(moves.cumsum(axis=1), ((0, 0), (1, 0))))


@pytest.mark.parametrize("sampling", SAMPLINGS[:3])
def test_a_users_process_runs_on_the_same_random_numbers_as_ours(sampling):
    keys = {"default": ["maturity", "monitored"], "steps_per_year": 12, "sampling": sampling, "keep_paths": 3}
    found = run({"mine": Lognormal(), "gbm": DIFFUSION}, {"barrier": 65, "barrier_growth": 0.1}, **keys)
    np.testing.assert_array_equal(found.pd.sel(model="mine"), found.pd.sel(model="gbm"))


def test_a_users_process_says_that_it_is_not_tilted():
    found = run({"mine": Lognormal()}, {"debt": [70, 80]}, sampling="importance", steps_per_year=4)
    assert (abs(found.pd - model("gbm").default_probability(100, found.debt)) < 3 * found.pd_se).all()
    assert "cannot be tilted" in found.attrs["warnings"][0]


def test_a_users_process_simulates():
    ours, theirs = (mc.simulate(law, 100, paths=50, seed=4) for law in (model("gbm"), Lognormal()))
    np.testing.assert_allclose(theirs, ours, rtol=1e-12)


@dataclass(frozen=True, kw_only=True)
class Toy(Model):
    _kind = "toy"
    _rules = _exact_rules = ("native",)

    hazard: float = parameter(POSITIVE, "Defaults a year.")

    def default_probability(self, horizon, default):
        return -np.expm1(-self.hazard * horizon)


class ToyClock(Sampler):
    def experiment(self, cases, dates, tilt):
        horizons, own = np.array([[case.horizon] for case in cases]), self.model.hazard
        drawn = 1 / cases[0].horizon if tilt else own

        def outcome(draws):
            time = draws.exponentials(1, 1) / drawn
            weight = (time <= horizons) * own / drawn * np.exp((drawn - own) * time)
            return Outcome(weight, np.full_like(weight, 0.6))

        return Experiment(outcome)


@pytest.fixture
def toy(monkeypatch):
    monkeypatch.setitem(registry.KINDS, "toy", "toy.model:Toy")
    monkeypatch.setattr(Toy, "__module__", "mcengine.models.toy.model")
    monkeypatch.setitem(sys.modules, "mcengine.models.toy", SimpleNamespace(__path__=[]))
    monkeypatch.setitem(sys.modules, "mcengine.models.toy.model", SimpleNamespace(Toy=Toy))
    monkeypatch.setitem(sys.modules, "mcengine.models.toy.sampler", SimpleNamespace(SAMPLER=ToyClock))
    return {"hazard": 0.02}


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_a_native_rule_sits_beside_the_others(toy, sampling):
    found = run({"toy": toy, "gbm": DIFFUSION}, {"debt": [60, 70], "horizon": [1, 5]}, sampling=sampling)
    assert found.default.values.tolist() == ["native", "maturity"]
    assert found.pd.notnull().all(["debt", "horizon"]).values.tolist() == [[True, False], [False, True]]
    assert abs(found.z_score).max() < 3.5
    np.testing.assert_allclose(found.lgd.sel(model="toy", default="native"), 0.6)


def test_a_native_rule_needs_no_firm_and_has_no_paths(toy):
    found = mc.run({"study": "default_probability", "models": {"toy": toy}})
    assert abs(found.z_score) < 3.5
    with pytest.raises(mc.InputError, match="no asset paths"):
        mc.simulate(Toy(**toy), 100)
