"""Replays of a calibration, and loadings from its asset returns."""

import numpy as np
import pandas as pd
import pytest

import mcengine as mc
from mcengine.engine.store.reading import load
from mcengine.macro.loadings import fit_loadings
from tests.studies.key_walk import run_quietly, walk_keys
from tests.studies.portfolio.books import loans, run
from tests.studies.portfolio.test_shocks import STUDIES, told

SMALL = {"paths": 500, "levels": [0.9]}
DAYS = pd.bdate_range("2021-01-04", periods=760)
START, MIDDLE, END = (str(DAYS[day].date()) for day in (400, 600, -1))
LOADINGS = np.array([[0.7, 0.0], [0.3, 0.5], [0.5, -0.4], [0.0, 0.0]])
CORRELATION = np.array([[1, 0.4], [0.4, 1]])
SHARES = np.einsum("fi,ij,fj->f", LOADINGS, CORRELATION, LOADINGS)
pytestmark = pytest.mark.filterwarnings("ignore::mcengine.ResultWarning")


@pytest.fixture(scope="module")
def market(tmp_path_factory):
    """A store of firms whose assets load on two indices, and those indices. The first firm borrows on the way."""
    rng = np.random.default_rng(3)
    factors = rng.multivariate_normal([0, 0], CORRELATION, len(DAYS))
    returns = 0.01 * (factors @ LOADINGS.T + np.sqrt(1 - SHARES) * rng.standard_normal((len(DAYS), 4)))
    assets, debt = 100 * np.exp(returns.cumsum(0)), np.full((len(DAYS), 4), 65.0)
    equity = mc.GBM(volatility=0.16).equity(assets, debt, 1, 0.03)
    debt[500:, 0] = 90
    frames = {"equity": pd.DataFrame(equity, DAYS, list("ABCD")), "debt": pd.DataFrame(debt, DAYS, list("ABCD"))}
    keys = {"estimators": ["mle_adjusted", "kmv"], "window": 380, "dates": [START, MIDDLE, END], "rate": 0.03}
    store = str(tmp_path_factory.mktemp("market") / "c.zarr")
    mc.run({"study": "calibration"} | frames | keys, store=store, threads=1)
    return store, pd.DataFrame(100 * np.exp((factors * [0.01, 0.02]).cumsum(0)), DAYS, ["World", "Oil price"])


@pytest.mark.parametrize("estimator", ["mle_adjusted", "kmv"])
def test_a_replay_gives_the_end_dates_pds(market, estimator):
    calibration = {"store": market[0], "date": START, "estimator": estimator}
    stresses = {"all": {"replay": END}, "one": {"replay": [START, END], "where": {"firm": "B"}}}
    pds = run(None, calibration=calibration, stresses=stresses, **SMALL).pd.values
    start, _, end = load(market[0]).pd.sel(estimator=estimator).transpose("date", "firm").values
    assert pds == pytest.approx(np.array([start, end, np.where([0, 1, 0, 0], end, start)]), rel=1e-9, abs=0)


@STUDIES
def test_other_shocks_follow_the_replay(market, study):
    keys, shock = SMALL | study | {"asset_correlation": 0.3}, {"equity_scale": 0.5}
    replayed = run(
        None, calibration={"store": market[0], "date": START}, stresses={"s": shock | {"replay": END}}, **keys
    )
    later = run(None, calibration=market[0], stresses={"s": shock}, **keys)
    assert replayed.pd.values[1] == pytest.approx(later.pd.values[1], rel=1e-7, abs=0)


def test_a_replay_moves_other_balance_sheets_by_the_same_ratios(market):
    book = loans(firm=["A", "new"], asset=10.0, debt=7.0, volatility=0.3, drift=0.01)
    replay = {"start": START, "end": END, "store": market[0]}
    result = run(book, stresses={"s": {"replay": replay, "severity": 0.5}}, factors=[], **SMALL)
    fits = load(market[0]).sel(estimator="mle_adjusted", firm="A")
    asset, volatility = (float(fits[name][-1] / fits[name][0]) ** 0.5 for name in ("asset", "volatility"))
    model = mc.GBM(drift=0.01, volatility=0.3 * volatility)
    assert result.pd.values[1, 0] == pytest.approx(model.default_probability(10 * asset, 7 * (90 / 65) ** 0.5, 1))
    assert told(result, "no good fit of new, so each takes the change of the median firm")


@pytest.mark.slow
def test_the_us_financials_through_2008(shared, tmp_path):
    files = {"equity": "equity", "debt": "liabilities", "rate": "rates"}
    keys = {key: str(shared / f"data/us_financials/{name}.csv") for key, name in files.items()}
    keys |= {"estimators": ["mle_adjusted"], "window": 252, "dates": ["2007-06-29", "2008-09-12", "2008-12-31"]}
    fits = mc.run({"study": "calibration"} | keys, store=tmp_path / "c.zarr", threads=1).squeeze()
    calibration = {"store": tmp_path / "c.zarr", "date": "2007-06-29"}
    stresses = {"september": {"replay": "2008-09-12"}, "december": {"replay": "2008-12-31"}}
    result, pds = run(None, calibration=calibration, stresses=stresses, **SMALL), fits.pd.to_pandas().T
    fitted = pds.notna().values
    assert result.pd.values[fitted] == pytest.approx(pds.values[fitted], rel=1e-9, abs=0)
    assert result.pd.sel(stress="december", firm="LEH") > 0.8 and told(result, "no good fit of LEH")


def test_a_firm_that_fails_on_the_way_takes_its_change_up_to_its_last_fit(tmp_path):
    returns = np.random.default_rng(1).normal(0, 0.02, (300, 3))
    returns[100:200, 2], returns[201:, 2] = 3 * returns[100:200, 2] - 0.01, np.nan
    equity = pd.DataFrame(100 * np.exp(returns.cumsum(0)), DAYS[:300], list("ABC"))
    keys = {"equity": equity, "debt": 300, "rate": 0.03, "estimators": ["kmv"], "window": 100}
    fits = mc.run({"study": "calibration", "dates": list(DAYS[[100, 200, 299]])} | keys, tmp_path / "c.zarr", threads=1)
    calibration = {"store": tmp_path / "c.zarr", "date": DAYS[100]}
    result = run(None, calibration=calibration, stresses={"s": {"replay": DAYS[299]}}, **SMALL)
    assert result.pd.values[1] == pytest.approx(fits.pd.values[0, [0, 1, 2], [2, 2, 1]], rel=1e-9, abs=0)
    assert told(result, "no good fit of C, so each takes its own change up to its last fit")
    assert not told(result, "left out")

    def is_told_of_c(book):
        return told(run(book, calibration=tmp_path / "c.zarr", asset_correlation=0.2, **SMALL), "left out: C")

    assert is_told_of_c(None) and is_told_of_c(loans(firm=["A", "C"], pd=[np.nan, 0.1]))
    assert not is_told_of_c(loans(firm=["A", "B"]))


def test_loadings_are_standardised_least_squares():
    rng = np.random.default_rng(0)
    indices = rng.multivariate_normal([1, 2], 4 * CORRELATION, 60)
    returns = LOADINGS @ indices.T + rng.standard_normal((4, 60))
    returns[2, :5], returns[3, 11:] = np.nan, np.nan
    fit, design = fit_loadings(returns, indices), np.column_stack([np.ones(60), indices])
    slopes, (squares,), *_ = np.linalg.lstsq(design, returns[1])
    errors = np.sqrt(squares / 57 * np.diag(np.linalg.inv(design.T @ design)))
    assert fit.values[1] == pytest.approx(slopes[1:] * indices.std(0) / returns[1].std())
    assert fit.errors[1] == pytest.approx(errors[1:] * indices.std(0) / returns[1].std())
    assert fit.r_squared[1] == pytest.approx(1 - squares / 60 / returns[1].var())
    assert np.isnan(fit.r_squared).tolist() == [False, False, False, True]


@STUDIES
def test_the_loadings_of_simulated_assets_are_recovered_and_used(market, study):
    store, indices = market
    keys = SMALL | study | {"calibration": store, "stresses": {"s": {"factors": {"World": -2}}}}
    book = loans(firm=[*"ABCD", "private"], pd=0.05)
    result = run(book, factors=list(indices), loadings={"indices": indices, "fit_from": "2021-01-01"}, **keys)
    found = result.isel(firm=slice(4))
    assert (abs(found.factor_loading - LOADINGS) < 3 * found.factor_loading_se).all()
    assert found.factor_loading_se.max() < 0.045
    assert found.factor_r_squared.values == pytest.approx(SHARES, abs=0.06)
    assert told(result, "too few asset returns of private") and not told(result, "what the indices leave")
    given = book.assign(**result.factor_loading.to_pandas().reset_index(drop=True))
    by_hand = run(
        given, factors=list(indices), factor_correlation=float(np.log(indices).diff().corr().iloc[0, 1]), **keys
    )
    assert result.pd.values == pytest.approx(by_hand.pd.values)


@pytest.mark.slow
def test_returns_and_weekly_levels_serve_as_indices(market):
    store, indices = market
    keys = SMALL | {"calibration": store, "factors": list(indices)}
    daily = run(None, loadings={"indices": indices}, **keys)
    returns = run(None, loadings={"indices": 100 * np.log(indices).diff()[1:], "transform": "return"}, **keys)
    assert returns.factor_loading.values == pytest.approx(daily.factor_loading.values)
    weekly = run(None, loadings={"indices": indices[::5]}, **keys)
    assert (abs(weekly.factor_loading - LOADINGS) < 3 * weekly.factor_loading_se).all()


@pytest.mark.slow
def test_no_key_of_replays_or_loadings_is_ignored(market):
    store, indices = market
    base = SMALL | {"study": "portfolio", "calibration": store, "factors": ["World"], "loadings": {"indices": indices}}
    changes = {
        "loadings.indices": indices**2 + 1e4,
        "loadings.transform": "change",
        "loadings.fit_from": START,
        "stresses.s.replay.start": MIDDLE,
        "stresses.s.replay.end": MIDDLE,
        "stresses.s.replay.estimator": "kmv",
    }
    base["stresses"] = {"s": {"replay": {"start": START, "end": END}}}
    assert set(walk_keys(None, base, changes).values()) == {"changed"}
    assert run_quietly(base).attrs["scenario"]["loadings"]["indices"] == {"file": "<DataFrame>"}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"factors": ["Wurld"]}, "no series 'Wurld'. Did you mean 'World'"),
        ({"factors": None}, "factors names from 1 to"),
        ({"asset_correlation": 0.2}, "loadings and asset_correlation are both given"),
        ({"factors": ["World", "Twin"]}, "'Twin' is constant .* or follows from"),
        ({"factors": ["Spread"]}, 'for spreads or rates, "change"'),
        ({"factors": ["Rare"]}, "at least 12 are needed"),
        ({"stresses": {"s": {"replay": START}}}, "needs an earlier and a later one"),
        ({"stresses": {"s": {"replay": ["2001-01-01", END]}}}, "replay.start = 2001-01-01 is before the first date"),
        ({"stresses": {"s": {"replay": [START]}}}, "must be two dates"),
        ({"stresses": {"s": {"replay": [START, END]}}, "holdings": loans(firm=["A"], pd=0.1)}, "model with assets"),
    ],
)
def test_bad_input_is_refused(market, keys, words):
    store, indices = market
    indices = indices.assign(Twin=2 * indices.World, Spread=indices.World - 100, Rare=indices.World[::100])
    base = {"study": "portfolio", "calibration": store, "factors": ["World"], "loadings": {"indices": indices}}
    with pytest.raises(mc.InputError, match=words):
        mc.run(base | keys)
