import tracemalloc

import numpy as np
import pytest
import xarray as xr

import mcengine as mc
from tests.studies.default_probability.studies import MODELS, model, run


def test_paths_are_lazy_and_labelled():
    paths = mc.simulate(model("gbm"), asset=100, horizon=1.1, steps_per_year=4, paths=1e3, seed=1)
    assert paths.dims == ("path", "time")
    assert paths.chunks is not None
    assert paths.time.values.tolist() == [0, 0.25, 0.5, 0.75, 1, 1.1]
    assert (paths.sel(time=0) == 100).all()


@pytest.mark.parametrize("kind", MODELS)
def test_they_are_the_paths_of_the_study(kind):
    paths = mc.simulate(model(kind), asset=100, paths=20_000, seed=1)
    assert (paths.min("time") <= 70).mean() == run(kind, default="monitored").pd.squeeze()


@pytest.mark.parametrize(
    "key",
    [5, -1, slice(8280, 8300), slice(None, None, -977), slice(7, 7), [9000, 2], (slice(3, 9), 4), (8999, -1), (..., 0)],
    ids=str,
)
def test_any_slice_matches_the_whole(key):
    paths = mc.simulate(model("kou"), 100, paths=10_000)
    np.testing.assert_array_equal(paths[key].values, paths.values[key])


def test_a_path_depends_on_the_seed_and_not_on_the_count():
    few, many, other = (
        mc.simulate(model("cev"), 100, paths=n, seed=s)[99] for n, s in ((100, 1), (10**8, 1), (100, 2))
    )
    xr.testing.assert_equal(few, many)
    assert (few != other)[1:].all()


def test_models_in_one_graph_stay_apart():
    low, high = (mc.simulate(model("gbm", drift=drift), 100, paths=10) for drift in (0, 0.1))
    np.testing.assert_allclose((high / low)[3], np.exp(0.1 * low.time))


def test_a_reduction_never_holds_all_paths():
    paths = mc.simulate(model("gbm"), 100, paths=200_000)
    paths[0].compute()
    tracemalloc.start()
    mean = paths.mean("path").compute(scheduler="synchronous")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < paths.nbytes / 4
    np.testing.assert_allclose(mean, 100 * np.exp(0.08 * paths.time), rtol=2e-3)


def test_paths_go_to_zarr(tmp_path):
    paths = mc.simulate(model("merton_jump"), 100, paths=9000)
    paths.to_zarr(tmp_path / "paths.zarr", consolidated=False)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "paths.zarr", consolidated=False).asset, paths)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"asset": -1}, "asset = -1"),
        ({"horizon": np.nan}, "horizon = nan"),
        ({"paths": 0}, "paths = 0"),
        ({"paths": 2.5}, "paths = 2.5"),
        ({"paths": 10**11}, "limit"),
        ({"seed": -1}, "seed = -1"),
        ({"steps_per_year": 1e9}, "limit"),
        ({"model": "gbm"}, "not a model"),
        ({"model": mc.GBM}, "not a model"),
        ({"model": mc.GBM(volatility=0.2)}, "drift is missing"),
        ({"model": mc.GBM(drift=0, volatility=[0.2, 0.3])}, "volatility has 2 values"),
    ],
)
def test_bad_arguments_are_refused_at_once(changes, message):
    with pytest.raises(mc.InputError, match=message):
        mc.simulate(**{"model": model("gbm"), "asset": 100} | changes)
