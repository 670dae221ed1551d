import numpy as np
import pytest

from mcengine.macro.firm_returns import FirmLink, VolatilityLink


def simulated(random, firms, periods, spread=0.15):
    """Half of what the drivers leave is shared by all firms."""
    drivers, volatility = random.normal(size=(periods, 2)) * [0.3, 0.08], random.uniform(0.01, 0.1, firms)
    slopes = ([-0.2, 0.6] + spread * random.normal(size=(firms, 2))) / [0.3, 0.08] * volatility[:, None]
    noise = 0.5 * (random.normal(size=periods) + random.normal(size=(firms, periods))) * volatility[:, None]
    return 0.1 * volatility[:, None] + slopes @ drivers.T + noise, drivers, volatility, slopes


def least_squares(returns, drivers):
    kept = ~np.isnan(returns)
    return np.linalg.lstsq(np.column_stack([np.ones(kept.sum()), drivers[kept]]), returns[kept])[0]


def test_one_firm_gets_plain_least_squares():
    returns, drivers, volatility, _ = simulated(np.random.default_rng(1), 1, 50)
    link = FirmLink(returns, drivers, volatility, np.ones(50))
    np.testing.assert_allclose(link.coefficients[0], least_squares(returns[0], drivers))
    design = np.column_stack([np.ones(50), drivers])
    variance = ((returns[0] - design @ link.coefficients[0]) ** 2).sum() / 47
    np.testing.assert_allclose(link.standard_errors[0] ** 2, variance * np.diag(np.linalg.inv(design.T @ design)))


def test_shrinkage_beats_least_squares_on_unequal_histories_and_its_errors_are_honest():
    random, scores, shrunk, plain = np.random.default_rng(2), [], 0, 0
    for _ in range(60):
        returns, drivers, volatility, slopes = simulated(random, 40, 48)
        returns[np.arange(48) < random.integers(0, 42, (40, 1)) * (np.arange(40) > 9)[:, None]] = np.nan
        link, unit = FirmLink(returns, drivers, volatility, np.ones(48)), volatility[:, None] / [0.3, 0.08]
        scores.append((link.coefficients[:, 1:] - slopes) / link.standard_errors[:, 1:])
        shrunk += (((link.coefficients[:, 1:] - slopes) / unit) ** 2).sum()
        plain += (((np.array([least_squares(row, drivers)[1:] for row in returns]) - slopes) / unit) ** 2).sum()
    assert shrunk < 0.5 * plain
    assert np.mean(np.abs(scores) < 1.645) == pytest.approx(0.9, abs=0.03)


def test_long_histories_give_each_firms_slopes_and_its_explained_share():
    returns, drivers, volatility, slopes = simulated(np.random.default_rng(3), 10, 4000)
    link = FirmLink(returns, drivers, volatility, np.ones(4000))
    assert (abs(link.coefficients[:, 1:] - slopes) < 3.5 * link.standard_errors[:, 1:]).all()
    explained = ((slopes * [0.3, 0.08]) ** 2).sum(1)
    np.testing.assert_allclose(link.r_squared, explained / (explained + 0.5 * volatility**2), atol=0.03)
    assert link.residual_correlation == pytest.approx(0.5, abs=0.02)


def test_a_firm_with_one_return_takes_after_the_others():
    returns, drivers, volatility, _ = simulated(np.random.default_rng(4), 30, 60, spread=0.02)
    returns[0, :-1] = np.nan
    link = FirmLink(returns, drivers, volatility, np.ones(60))
    np.testing.assert_allclose(link.coefficients[0, 1:] / volatility[0], link.common[1:], rtol=0.05)


@pytest.mark.parametrize("periods", [20, 60])
def test_the_band_of_the_mean_return_covers_90_percent(periods):
    random, covered = np.random.default_rng(periods), []
    for _ in range(400):
        returns, drivers, volatility, _ = simulated(random, 8, periods + 9)
        link = FirmLink(returns[:, :periods], drivers[:periods], volatility, np.ones(periods))
        _, low, high = link.band(drivers[periods:], np.ones(9), np.ones((8, 9), bool), 0.9)
        observed = returns[:, periods:].mean(0).cumsum()
        covered.append((low < observed) & (observed < high))
    assert np.mean(covered) == pytest.approx(0.9, abs=0.025)


def test_the_elasticity_of_volatility_is_recovered_whatever_the_mix_of_firms():
    random = np.random.default_rng(5)
    index = 20 * np.exp(0.4 * random.normal(size=80))
    variances = (np.geomspace(0.01, 0.2, 12)[:, None] * index**0.7) ** 2 * random.chisquare(63, (12, 80)) / 63
    variances[:6, :40] = np.nan
    link = VolatilityLink.of(variances, index)
    assert link.elasticity == pytest.approx(0.7, abs=0.03)
    assert link.standard_error < 0.02 and link.r_squared > 0.95
