"""A fit to Dask-backed input is the fit to that input in memory."""

import threading
import tracemalloc
import warnings

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mcengine as mc

DATES = pd.bdate_range("2023-01-02", periods=90)
REPORTS = pd.to_datetime(["2023-01-04", "2023-02-15", "2023-03-31"])
CHUNKS = [{"firm": 64}, {"date": 25}, {"firm": 37, "date": 40}]


def panel(count=300):
    """Firms with gaps, leaps in debt, and steps in it of every size."""
    random, firms = np.random.default_rng(3), [f"F{number}" for number in range(count)]
    values = 20 * np.exp(0.02 * random.standard_normal((len(DATES), count)).cumsum(0))
    values[10:14, ::7], values[:, 5], values[20, 6] = np.nan, np.nan, -1
    owed = 80 * np.exp(0.03 * random.standard_normal((3, count)))
    owed[1, 3::25] *= 1000
    equity = xr.DataArray(values, {"date": DATES, "firm": firms}).assign_coords(sector=("firm", np.arange(count) % 3))
    return equity, xr.DataArray(owed, {"date": REPORTS, "firm": firms})


def heard(*arguments, **options):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        return mc.fit(*arguments, **options), [str(one.message) for one in said if one.category is mc.ResultWarning]


def assert_same(loaded, chunked, **options):
    (expected, said), (found, said_of_chunks) = heard(*loaded, **options), heard(*chunked, **options)
    assert not any(variable.chunks for variable in found.data_vars.values())
    xr.testing.assert_identical(found, expected)
    assert said_of_chunks == said
    return " ".join(said)


@pytest.mark.parametrize("chunks", CHUNKS)
def test_numbers_labels_and_warnings_are_those_of_loaded_input(chunks):
    equity, debt = panel()
    payout = pd.Series(0.01, [*equity.firm.values[9:], "stranger"])
    options = {"payout": payout, "fixed": {"drift": pd.Series(0.05, equity.firm.values[:-8])}, "asset_series": True}
    said = assert_same(
        (equity, debt, 0.03), (equity.chunk(chunks), debt, 0.03), estimator=["kmv", "mle", "mle_adjusted"], **options
    )
    for text in ("Steps in debt", "debt leaps", "were skipped", "payout is missing", "fixed.drift has no", "stranger"):
        assert text in said


def test_every_input_may_be_chunked_in_its_own_order():
    equity, debt = panel(120)
    equity, debt = equity.isel(date=slice(None, None, -1)), debt.isel(firm=slice(110, None, -1)).T
    rate = xr.full_like(equity, 3.0, dtype="float32")
    assert "Divide percentages" in assert_same((equity, debt, rate), (equity.chunk(50), debt.chunk(2), rate.chunk(31)))
    assert_same((equity, debt, 0.03), (equity, debt.chunk(firm=50), 0.03))
    twice = xr.concat([debt, debt[:3]], "firm")
    assert_same((equity, twice, 0.03), (equity.chunk(firm=50), twice.chunk(firm=40), 0.03))


def test_sweeps_further_dimensions_and_plain_arrays():
    equity, debt = panel(20)
    worlds = equity * xr.DataArray([1.0, 2.0], {"world": ["low", "high"]})
    rates = xr.DataArray([0.01, 0.05], {"case": [1, 5]})
    assert_same((worlds, debt, rates), (worlds.chunk(firm=7, date=50), debt, rates), horizon=rates * 100)
    plain = equity.values.T
    assert_same((plain, np.arange(20.0), 0.03), (da.from_array(plain, (6, 30)), da.arange(20.0), 0.03))
    assert_same((equity[:, :1], 70, 0.03), (equity[:, :1].chunk(date=9), 70, 0.03))


@pytest.mark.parametrize("pool", [True, {f"F{number}": number % 3 for number in range(11)}])
def test_pooled_groups_may_span_chunks(pool):
    equity, debt = panel(12)
    other = debt * [[0.5], [0.6], [0.4]]
    options = {"other_liabilities": other, "total_assets": debt + other + 20, "pool": pool}
    with dask.config.set({"array.chunk-size": "2KiB"}):
        assert_same((equity, debt, 0.03), (equity.chunk(firm=5), debt, 0.03), estimator="mle_duan_wang", **options)


def test_a_pool_of_all_firms_is_loaded_a_part_at_a_time(monkeypatch):
    from mcengine.api.labels import chunks

    equity, debt = panel(12)
    debt = debt.clip(max=100)  # a warning of leaps would load the firms that it names
    loaded, placed = [], chunks.placed_sample
    monkeypatch.setattr(
        chunks, "placed_sample", lambda layout, *rest: loaded.append(layout.shape) or placed(layout, *rest)
    )
    options = {"estimator": "mle_duan_wang", "other_liabilities": debt / 2, "total_assets": 1.5 * debt + 20}
    fits, _ = heard(equity.chunk(firm=4), debt, 0.03, pool=True, **options)
    assert len(np.unique(fits.other_liabilities_share[fits.status < 3])) == 1
    assert max(shape[0] for shape in loaded if len(shape) == 2) == 4
    assert len(loaded) < 3 * 20


@pytest.mark.parametrize(("estimator", "text"), [("mle_barrier", "barrier"), ("mle_cev", "implausible")])
def test_the_other_likelihoods_warn_alike(estimator, text, monkeypatch):
    monkeypatch.setattr("mcengine.estimators.fit_warnings.stand_ins._KEPT_OF_A_KIND", 32)
    equity, debt = panel(60)
    assert text in assert_same((equity, debt, 0.03), (equity.chunk(firm=25), debt, 0.03), estimator=estimator)


def test_a_function_that_raises_is_warned_of_once():
    def moody(equity):
        if equity[-1] > 20:
            raise ValueError("too high")
        return {"volatility": 0.1}

    equity, _ = panel(30)
    said = assert_same((equity, 50, 0.03), (equity.chunk(firm=8), 50, 0.03), estimator=moody)
    assert said.count("The estimator raised") == 1


@pytest.mark.parametrize("chunks", [(250, -1), (-1, 50)])
def test_the_whole_is_never_in_memory(chunks):
    equity = 20 + da.random.default_rng(1).random((4000, 1000), chunks=chunks)
    equity = xr.DataArray(equity, {"firm": np.arange(4000), "date": pd.bdate_range("2023-01-04", periods=1000)})
    debt = xr.DataArray(np.full((3, 4000), 50.0), {"date": REPORTS, "firm": equity.firm})
    mc.fit(equity[:2], debt[:, :2], 0.03)
    with dask.config.set({"scheduler": "synchronous", "array.chunk-size": "2MiB"}):
        tracemalloc.start()
        try:
            fits = mc.fit(equity, debt, 0.03)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert (fits.status == 0).all()
    assert peak < equity.nbytes / 2


def test_the_active_client_fits_the_chunks_unless_it_cannot():
    from distributed import Client, get_task_stream

    equity, debt = panel(30)
    lock = threading.Lock()

    def locked(equity):
        with lock:
            return {"volatility": 0.1}

    loopback = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, threads_per_worker=1, **loopback):
        with get_task_stream() as stream:
            assert_same((equity, debt, 0.03), (equity.chunk(firm=10), debt, 0.03))
        fits, said = heard(equity.chunk(firm=10), 50, 0.03, estimator=locked)
    assert sum("fit_part" in str(task["key"]) for task in stream.data) == 3
    assert "they run here" in said[0]
    xr.testing.assert_identical(fits, mc.fit(equity, 50, 0.03, estimator=locked))
