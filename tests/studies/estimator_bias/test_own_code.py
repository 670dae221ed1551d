import functools
import os
import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import mcengine as mc
from mcengine.studies.shared.user_code import ByValue
from tests.studies.estimator_bias.scenarios import CEV, GBM, refit, run_with_draws, scenario

CODE = """
from dataclasses import dataclass
import numpy as np
import mcengine as mc
import lab_helpers

def proxy(equity, debt, step):
    return {"volatility": lab_helpers.deviation(np.diff(np.log(equity + debt))) / np.sqrt(step[0])}

@dataclass
class Walk:
    volatility: float
    names = {"one", "two", "three"}

    def paths(self, asset, times, random):
        moves = self.volatility * np.sqrt(np.diff(times)) * random.normal()
        return asset * np.exp(np.pad(moves.cumsum(axis=1), ((0, 0), (1, 0))))

    def equity(self, asset, debt, horizon, rate):
        return mc.GBM(volatility=self.volatility).equity(asset, debt, horizon, rate)
"""
SCENARIO = """
study = "estimator_bias"
replications = 20
estimators = ["kmv", "lab.py:proxy"]
firm = {asset = 100, debt = 60, rate = 0.05}
models.walk = {kind = "lab.py:Walk", volatility = [0.2, 0.3]}
"""


@pytest.fixture
def lab(tmp_path):
    (tmp_path / "lab.py").write_text(CODE)
    (tmp_path / "lab_helpers.py").write_text("def deviation(values):\n    return values.std()\n")
    (tmp_path / "study.toml").write_text(SCENARIO)
    yield tmp_path
    sys.modules.pop("lab_helpers", None)


def realised(equity, step):
    returns = np.diff(np.log(equity))
    volatility = returns.std(ddof=1) / np.sqrt(step[0])
    return {"volatility": volatility, "volatility_se": volatility / np.sqrt(2 * len(returns))}


def picky(equity):
    if equity[1] > equity[0]:
        raise ZeroDivisionError("it went up")
    equity[:] = 0  # its own copy
    return {"volatility": 0.3}


@dataclass
class Lognormal:
    drift: float = 0.1
    volatility: float = 0.3

    def paths(self, asset, times, random):
        steps = np.diff(times)
        moves = (self.drift - self.volatility**2 / 2) * steps + self.volatility * np.sqrt(steps) * random.normal()
        return asset * np.exp(np.pad(moves.cumsum(axis=1), ((0, 0), (1, 0))))

    def equity(self, asset, debt, horizon, rate):
        spread = self.volatility * np.sqrt(horizon)
        d1 = (np.log(asset / debt) + rate * horizon) / spread + spread / 2
        return asset * stats.norm.cdf(d1) - debt * np.exp(-rate * horizon) * stats.norm.cdf(d1 - spread)

    def default_probability(self, asset, debt, horizon):
        mean = (self.drift - self.volatility**2 / 2) * horizon
        return stats.norm.cdf(np.log(debt / asset), mean, self.volatility * np.sqrt(horizon))


def test_a_function_is_an_estimator_with_coverage_from_its_standard_error():
    result = mc.run(scenario({"debt": 0}, {"steps_per_year": 250}, estimators=[realised], replications=1000))
    found = result.sel(estimator="realised").squeeze()
    assert found.volatility_hat.sel(statistic="mean") == pytest.approx(0.3, abs=0.0015)
    assert found.volatility_hat.sel(statistic="coverage") == pytest.approx(0.95, abs=0.02)
    assert found.drift_hat.isnull().all()


def test_mertons_model_completes_what_a_function_leaves_out():
    data = mc.replay(scenario(), 0)
    fit = refit(data, lambda equity: {"volatility": 0.3, "drift": 0.1})
    assert fit.asset == pytest.approx(data.true_asset[-1].item(), rel=1e-10)
    assert fit.pd == pytest.approx(data.true_pd.item(), rel=1e-8)


def test_a_function_may_give_its_own_pd_and_further_parameters():
    def mine(equity, horizon, fixed):
        return {"volatility": 0.2, "asset": 50, "pd": horizon / 10, "speed": fixed["speed"]}

    mine.parameters = ["speed"]
    result = mc.run(
        scenario({"horizon": 2}, estimators={"mine": {"kind": mine, "fixed": {"speed": 4}}}, replications=1)
    )
    data, mean = mc.replay(result, 0), result.sel(statistic="mean").squeeze()
    assert (mean.speed_hat, mean.pd_error, mean.asset_error) == (4, 0.2 - data.true_pd, 50 - data.true_asset[-1])


def test_an_estimator_that_raises_is_counted_and_its_first_traceback_stored(tmp_path):
    values = scenario(estimators=[picky, "kmv"])
    with pytest.warns(mc.ResultWarning) as caught:
        result, draws = run_with_draws(values, tmp_path / "x.zarr")
    rose = np.array([np.diff(mc.replay(values, index).equity)[0] > 0 for index in range(40)])
    assert result.failure_rate.values.ravel().tolist() == [rose.mean(), 0]
    np.testing.assert_array_equal(draws.status.sel(estimator="picky").squeeze() == 16, rose)
    text = xr.open_zarr(tmp_path / "x.zarr").attrs["tracebacks"]["estimators.picky"]
    assert text.startswith(f"Replication {rose.argmax()} of model gbm:\nTraceback")
    assert 'raise ZeroDivisionError("it went up")' in text
    assert any("ZeroDivisionError: it went up" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (0.3, "must return a dict"),
        ({"volatility": "0.3"}, "must be one number"),
        ({"volatility": 0.3, "asset": np.ones(3)}, "must be one number"),
        ({"volatility": 0.3, "drfit": 0.1}, "Did you mean 'drift'"),
    ],
)
def test_a_malformed_result_is_a_failure_with_its_reason(returned, message):
    with pytest.warns(mc.ResultWarning, match=message):
        assert refit(mc.replay(scenario(), 0), lambda equity: returned).status == 16


@pytest.mark.parametrize(
    "wrong", [{"volatility": -1}, {"volatility": np.nan}, {"drift": np.inf}, {"pd": 2}, {"asset": 0}]
)
def test_an_impossible_value_is_a_failure(wrong):
    fit = refit(mc.replay(scenario(), 0), lambda equity: {"volatility": 0.3} | wrong)
    assert (fit.status, fit.volatility.isnull(), fit.pd.isnull()) == (3, True, True)


def test_a_process_draws_the_same_numbers_as_our_own_model():
    result = mc.run(scenario(estimators=["mle"], models={"gbm": GBM, "object": Lognormal(), "class": Lognormal}))
    for label in ("object", "class"):
        xr.testing.assert_allclose(result.sel(model=label, drop=True), result.sel(model="gbm", drop=True), rtol=1e-7)


def test_every_call_for_random_numbers_is_a_new_stream():
    class Recorder(Lognormal):
        def paths(self, asset, times, random):
            streams.extend([random.normal(), random.normal(), random.normal(5000), random.uniform()])
            return super().paths(asset, times, random)

    streams = []
    mc.replay(scenario({}, {"steps_per_year": 5000}, models={"mine": Recorder()}), 3)
    normals = np.concatenate([*streams[:3], stats.norm.ppf(streams[3])])
    assert stats.kstest(normals.ravel(), "norm").pvalue > 0.01
    np.testing.assert_allclose(np.corrcoef(normals), np.eye(4), atol=0.05)


def test_a_process_that_raises_loses_only_those_replications(tmp_path):
    class Fragile(Lognormal):
        def equity(self, asset, debt, horizon, rate):
            assert asset.min() > 70, "too low"
            return super().equity(asset, debt, horizon, rate)

    with pytest.warns(mc.ResultWarning):
        result, draws = run_with_draws(scenario(models={"mine": Fragile()}), tmp_path / "x.zarr")
    low = np.array([mc.replay(scenario(), index).true_asset.min() <= 70 for index in range(40)])
    np.testing.assert_array_equal(draws.volatility_hat.squeeze().isnull(), low)
    assert 0 < result.failure_rate.item() == low.mean()
    assert "too low" in result.attrs["tracebacks"]["models.mine"]
    with pytest.raises(mc.InputError, match="was a Python object"):
        mc.replay(tmp_path / "x.zarr", 0)


def test_a_scenario_runs_no_code_unless_allowed(lab):
    (lab / "lab.py").write_text(f"open({str(lab / 'ran')!r}, 'w')")
    for attempt in (lambda: mc.run(lab / "study.toml"), lambda: mc.replay(lab / "study.toml", 0)):
        with pytest.raises(mc.InputError, match="--allow-code"):
            attempt()
    assert not (lab / "ran").exists()


@pytest.mark.parametrize(
    ("top", "message"),
    [
        ({"estimators": ["absent.py:f"]}, "there is no file"),
        ({"estimators": ["lab.py:proxi"]}, "Did you mean 'proxy'"),
        ({"estimators": ["no_such_module:f"]}, "No module named"),
        ({"estimators": ["lab.py:Walk"]}, "not a function"),
        ({"estimators": [lambda equty: 0]}, "needs 'equty'.*Did you mean 'equity'"),
        ({"models": {"m": {"kind": "lab.py:proxy"}}}, "not a process"),
        ({"models": {"m": {"kind": "lab.py:Walk", "sigma": 1}}}, "models.m: .*sigma"),
        ({"models": {"m": type("Bare", (), {"paths": print})}}, "cannot price equity"),
    ],
)
def test_unusable_code_is_refused(lab, monkeypatch, top, message):
    monkeypatch.chdir(lab)
    with pytest.raises(mc.InputError, match=message):
        mc.run(scenario(**top), allow_code=True)


def test_a_resume_refuses_changed_code_but_not_a_changed_comment(lab):
    run = functools.partial(mc.run, lab / "study.toml", lab / "x.zarr", allow_code=True)
    first = run()
    (lab / "lab.py").write_text("# A comment.\n" + CODE)
    xr.testing.assert_identical(run(), first)
    (lab / "lab.py").write_text(CODE.replace("moves = self", "moves = 2 * self"))
    with pytest.raises(mc.InputError, match=r"contents of models\.walk differ"):
        run()
    (lab / "lab.py").write_text(CODE)
    sys.modules["lab_helpers"].deviation.__code__ = (lambda values: values.std(ddof=1)).__code__
    with pytest.raises(mc.InputError, match=r"contents of estimators\.proxy differ"):
        run()


def test_the_checksum_follows_captured_values_and_state():
    def scaled(factor):
        return lambda equity: {"volatility": factor * equity.std()}

    variants = [scaled(1), scaled(2), scaled(np.ones(2)), functools.partial(realised, step=[1])]
    variants += [functools.partial(realised, step=[2]), Lognormal(), Lognormal(0.2), Lognormal(0.2).equity]
    assert len({ByValue(code).checksum for code in variants}) == len(variants)
    assert ByValue(scaled(1)).checksum == ByValue(scaled(1)).checksum


def test_the_checksum_ignores_the_random_state_inside_a_scipy_distribution():
    def quantile(equity, law=stats.t(5)):  # noqa: B008
        return {"volatility": law.ppf(0.6)}

    before = ByValue(quantile).checksum
    stats.t(5).rvs()
    assert ByValue(quantile).checksum == before


def test_a_subclass_of_our_model_needs_only_its_paths():
    class Still(mc.CEV):
        def paths(self, asset, times, random):
            return np.full((random.paths, len(times)), asset)

    data, model = mc.replay(scenario(models={"still": Still(**CEV)}), 0), mc.CEV(**CEV)
    np.testing.assert_allclose(data.equity, model.equity(100, 60, 1, 0.05))
    assert data.true_pd == pytest.approx(model.default_probability(100, 60, 1))


def test_workers_that_cannot_import_the_code_give_the_same_bits(lab):
    """Another process, with another hash seed, also extends the store: the checksums agree."""
    mc.run(lab / "study.toml", lab / "x.zarr", allow_code=True)
    command = [sys.executable, "-m", "mcengine", "run", lab / "study.toml", "--out", lab / "x.zarr", "--allow-code"]
    command += ["--workers", "1", "--set", "replications=30"]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"PYTHONHASHSEED": "5"})
    assert done.returncode == 0, done.stderr
    (lab / "study.toml").write_text(SCENARIO.replace("20", "30"))
    on_threads = mc.run(lab / "study.toml", allow_code=True)
    xr.testing.assert_equal(xr.open_zarr(lab / "x.zarr").load(), on_threads)
    assert (on_threads.failure_rate == 0).all()
