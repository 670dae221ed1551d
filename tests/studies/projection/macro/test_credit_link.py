import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import ndtr, ndtri

from mcengine.report.view import view_of
from tests.studies.projection.macro import economies
from tests.studies.projection.macro.economies import (
    DRIVERS,
    FEAR,
    JOBLESS,
    SHARES,
    economy,
    run,
    scenario,
    table,
    warned,
)

HISTORY, RATES = economy()


def true_probits(last, changes, quarters=4):
    steps = economies.PERSISTENCE ** np.arange(1, quarters + 1)
    return -2.3 + steps * (last + 2.3) + economies.SLOPES @ changes * (1 - steps) / (1 - economies.PERSISTENCE)


def test_the_link_recovers_an_invented_economy_and_its_default_rates():
    history, rates = economy(800)
    probits = ndtri(rates["rate"].to_numpy())
    correlation = probits.var(ddof=1) / (1 + probits.var(ddof=1))
    quarterly = ndtr(probits.mean() * (1 - correlation) ** 0.5)
    book = scenario(history=history, credit_history=rates, start="history") | {"asset_correlation": correlation}
    result = run(book | {"holdings": book["holdings"].assign(pd=1 - (1 - quarterly) ** 4)})
    true = [*-economies.SLOPES / probits.std(ddof=1), economies.PERSISTENCE]
    assert (abs(result.link_coefficient[1:] - true) < 3 * result.link_coefficient_se[1:]).all()
    assert result.link_asset_correlation == pytest.approx(correlation)
    bad, centre = result.sel(stress="bad"), true_probits(probits[-1], [0.4, -0.1])
    variance = economies.DEVIATION**2 * np.cumsum(economies.PERSISTENCE ** (2 * np.arange(4)))
    np.testing.assert_allclose(bad.credit_rate, ndtr(centre), rtol=0.05)
    np.testing.assert_allclose(bad.credit_rate_high, ndtr(centre + 1.645 * variance**0.5), rtol=0.05)
    np.testing.assert_allclose(bad.default_rate_exact, ndtr(centre / (1 + variance) ** 0.5), rtol=0.05)
    assert (abs(bad.expected_loss - bad.expected_loss_exact) < 4 * bad.expected_loss_se).all()


def test_a_stress_starts_from_the_books_own_pds():
    result = run(scenario())
    coefficients, quarterly = result.link_coefficient.values, 1 - 0.96**0.25
    start = ndtri(quarterly) * (1 - 0.9**0.5) / 0.1**0.5
    assert result.credit_factor.sel(stress="bad")[0] == pytest.approx(coefficients @ [1, 0.4, -0.1, start])
    assert result.default_rate_exact.sel(stress="base")[0] == pytest.approx(quarterly)
    assert result.credit_factor.sel(stress="base").isnull().all()


def test_the_base_takes_the_historys_persistence():
    linked = run(scenario() | {"persistence": 0.1})
    probits = ndtri(RATES["rate"].to_numpy())
    plain = {key: value for key, value in scenario().items() if key not in ("macro", "stresses")}
    plain = run(plain | {"persistence": np.corrcoef(probits[1:], probits[:-1])[0, 1]})
    np.testing.assert_allclose(linked.expected_loss_exact[0], plain.expected_loss_exact[0], rtol=1e-9)
    assert warned(linked, "persistence is not used")


def test_a_backtest_knows_nothing_after_its_date_but_the_drivers():
    result = run(scenario(fit_until="2019-12-31"))
    later = RATES["date"] > "2019-12-31"
    other = run(scenario(fit_until="2019-12-31", credit_history=RATES.assign(rate=RATES["rate"].mask(later, 0.2))))
    names = ["backtest_rate", "backtest_rate_low", "backtest_rate_high", "link_coefficient", "expected_loss"]
    xr.testing.assert_equal(result[names], other[names])
    np.testing.assert_array_equal(result.backtest_date, RATES["date"][later])
    np.testing.assert_allclose(result.backtest_rate_observed, RATES["rate"][later])
    assert abs(np.log(result.backtest_rate / result.backtest_rate_observed)).mean() < 0.25
    assert warned(other, "left its 90% band in 4 of the first 4 quarters, mostly above")
    assert any("Backtest" in shown.title for shown in view_of(result).tables(result))


def test_the_history_itself_replays_the_backtest():
    result = run(scenario(HISTORY, fit_until="2019-12-31"))
    np.testing.assert_allclose(result.credit_rate.sel(stress="bad"), result.backtest_rate[:4])


def test_transforms_lags_and_spreads():
    drivers = {
        JOBLESS: [{"transform": "change", "over": 4}, {"transform": "level", "lag": [2], "minus": FEAR}],
        SHARES: ["percent_change", "log"],
    }
    values = run(scenario(drivers=drivers)).driver_value.sel(stress="bad")
    both = pd.concat([HISTORY, table()])
    expected = {
        "Unemployment rate, change over 4": both[JOBLESS].diff(4),
        "Unemployment rate minus Volatility index, level, lag 2": (both[JOBLESS] - both[FEAR]).shift(2),
        "Share prices, percent change": 100 * both[SHARES].pct_change(),
        "Share prices, log": np.log(both[SHARES]),
    }
    assert values.driver.values.tolist() == list(expected)
    np.testing.assert_allclose(values.T, [series[-4:] for series in expected.values()])


def test_gaps_and_late_starts_cost_only_their_own_periods():
    history = HISTORY.assign(**{SHARES: HISTORY[SHARES][10:]}).drop(50)
    result = run(scenario(history=history, credit_history=RATES.drop(70)[:-2]))
    assert result.link_periods == 89 - 2 - 2 - 2
    assert np.isfinite(result.credit_rate.sel(stress="bad")).all()


def test_a_year_stands_for_all_its_quarters():
    assert run(scenario(fit_from=2004, fit_until=2019, leave_out=[2010, ["2012 Q2", "2012 Q3"]])).link_periods == 58


def test_counts_with_zeros_and_a_drifting_mix_give_the_common_factor():
    random, probits = np.random.default_rng(2), ndtri(RATES["rate"].to_numpy())
    rows = [
        pd.DataFrame({"date": RATES["date"], "rating": name, "obligors": size, "defaults": random.binomial(size, rate)})
        for name, size, rate in (
            ("A", np.full(100, 200_000), ndtr(probits - 2.2)),
            ("B", np.geomspace(40_000, 400_000, 100).astype(int), ndtr(probits + 0.3)),
        )
    ]
    total = pd.concat(rows).groupby("date", as_index=False).sum(numeric_only=True).assign(rating="Total")
    assert (rows[0]["defaults"] == 0).any()
    counted, known = run(scenario(credit_history=pd.concat([*rows, total]))), run(scenario())
    np.testing.assert_allclose(counted.link_coefficient[1:], known.link_coefficient[1:], rtol=0.05)
    few = total.assign(obligors=100, defaults=random.binomial(100, RATES["rate"]))
    assert warned(run(scenario(credit_history=few)), "of its factor's variance is chance")


def test_rates_of_zero_are_told():
    rates = RATES.assign(rate=RATES["rate"].mask(RATES["rate"] < RATES["rate"].quantile(0.03), 0))
    assert warned(run(scenario(credit_history=rates)), "3 rates are 0 or less")


def test_a_lockdown_is_left_out_unless_the_user_says_otherwise():
    history = HISTORY.assign(**{JOBLESS: HISTORY[JOBLESS] + 9 * (HISTORY["Date"] == "2020-06-30")})
    robust, whole = run(scenario(history=history)), run(scenario(history=history, leave_out=[]))
    known = run(scenario()).link_coefficient.values[1]
    assert (
        robust.link_coefficient.values[1] == pytest.approx(known, rel=0.03)
        and abs(whole.link_coefficient[1] / known) < 0.2
    )
    assert warned(robust, "leaves out 2020 Q2, 2020 Q3:") and warned(whole, "keeps 2020 Q2, 2020 Q3, where")


def test_doubts():
    assert not warned(run(scenario(table(0.1, 0.01))), "link")
    assert warned(run(scenario(table(jobless=2))), "extrapolates: 'Unemployment rate, change' is 2 in 2024 Q")
    rates = RATES.assign(rate=RATES["rate"].mask(RATES.index == 50, 0.2))
    assert warned(run(scenario(credit_history=rates)), "hangs on 2011 Q4")
    mirrored = HISTORY.assign(**{JOBLESS: 12 - HISTORY[JOBLESS]})
    assert warned(run(scenario(history=mirrored)), "the sign of 'Unemployment rate, change' is perverse")
    meant = DRIVERS | {JOBLESS: {"transform": "change", "rise": "good"}}
    assert not warned(run(scenario(history=mirrored, drivers=meant)), "perverse")


def test_severity_scales_the_drivers_from_their_mean():
    changes = np.array([HISTORY[JOBLESS].diff().mean(), np.log(HISTORY[SHARES]).diff().mean()])
    doubled = run(scenario(table(*(changes + 2 * ([0.4, -0.1] - changes)))))
    np.testing.assert_allclose(run(scenario() | {"severity": 2}).expected_loss_exact, doubled.expected_loss_exact)


def test_a_store_resumes_to_the_bit_and_notices_another_table(tmp_path):
    for name, frame in {"history": HISTORY, "rates": RATES, "bad": table()}.items():
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
    files = {"history": tmp_path / "history.csv", "credit_history": tmp_path / "rates.csv"}
    whole = scenario(tmp_path / "bad.csv", **files, fit_until="2019-12-31", leave_out=["2001 Q1", "2001 Q4"])
    run(whole | {"paths": 500}, store=tmp_path / "run.zarr")
    xr.testing.assert_equal(run(whole, store=tmp_path / "run.zarr"), run(whole))
    table(jobless=0.5).to_csv(tmp_path / "bad.csv", index=False)
    with pytest.raises(ValueError, match=r"stresses\.bad\.macro"):
        run(whole, store=tmp_path / "run.zarr")


def test_a_factor_beyond_all_experience_is_warned_of():
    result = run(scenario(table(jobless=1.5)))
    assert warned(
        result, f"drives the credit factor to {result.credit_factor.min():.1f} standard deviations in 2024 Q4"
    )
    assert not warned(run(scenario(table(jobless=0.1, shares=0))), "drives the credit factor")
