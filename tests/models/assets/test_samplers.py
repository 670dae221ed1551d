import numpy as np
import pytest
from scipy import stats

import mcengine as mc
from mcengine.kernels.draws import Draws
from mcengine.models.process import asset_paths
from mcengine.simulation.crossing import first_passages
from mcengine.simulation.time_grid import dates_for
from mcengine.simulation.walk import Bridge
from tests.studies.default_probability.studies import MODELS, model

UNEVEN = np.array([0, 0.01, 0.3, 0.31, 1, 2])


@pytest.mark.parametrize(
    "law",
    [
        *map(model, MODELS),
        *(model("cev", elasticity=value) for value in (-3, 0, 0.5, 0.9, 1 - 1e-7, 1, 1 + 1e-7, 1.5, 3)),
        model("cev", drift=0.03, payout=0.03, volatility=0.8, reference_asset=60),
        model("kou", up_probability=0, payout=0.05),
        model("kou", up_probability=1),
        model("kou", jump_rate=0),
        model("kou", jump_rate=60),
        model("merton_jump", jump_volatility=0),
        *(model("qgaussian", q=value) for value in (1, 1 + 1e-9, 2, 2.5)),
    ],
    ids=repr,
)
def test_uneven_steps_end_in_the_closed_form_law(law):
    count = 40_000
    values = asset_paths(law, 100, UNEVEN, 3, 0, count)
    for column in (2, 5):
        debts = np.array([0, 30, 60, 80, 100, 120, 160, 250.0])[isinstance(law, mc.QGaussian) :]
        exact = law.default_probability(100, debts, UNEVEN[column])
        below = (values[:, column, None] <= debts).sum(axis=0)
        assert np.minimum(stats.binom.cdf(below, count, exact), stats.binom.sf(below - 1, count, exact)).min() > 5e-5


@pytest.mark.parametrize("kind", ["kou", "merton_jump"])
def test_discounted_assets_are_a_martingale_at_fifty_jumps_a_year_on_a_monthly_grid(kind):
    small = {"kou": {"up_decay": 30, "down_decay": 20}, "merton_jump": {"jump_mean": -0.03, "jump_volatility": 0.05}}
    times = np.arange(13) / 12
    law = model(kind, drift=0.05, jump_rate=50, **small[kind])
    discounted = asset_paths(law, 1, times, 1, 0, 200_000)[:, 1:] * np.exp(-0.05 * times[1:])
    assert np.abs((discounted.mean(axis=0) - 1) / stats.sem(discounted)).max() < 3


def test_many_jumps_in_a_step_add_independent_sizes():
    law = model("kou", jump_rate=50)
    returns = np.diff(np.log(asset_paths(law, 1, np.arange(13) / 12, 1, 0, 50_000)))
    variance = (0.25**2 + 50 * (0.3 * 2 / 25**2 + 0.7 * 2 / 10**2)) / 12
    np.testing.assert_allclose(np.cov(returns.T), variance * np.eye(12), atol=0.04 * variance)


def test_zero_absorbs():
    values = asset_paths(model("cev", volatility=0.9), 100, np.arange(21) / 4, 1, 0, 2000)
    absorbed = values == 0
    assert absorbed[:, -1].mean() > 0.3
    assert (absorbed[:, 1:] >= absorbed[:, :-1]).all()


@pytest.mark.parametrize("kind", MODELS)
def test_a_path_is_the_same_alone_in_a_crowd_and_cut_short(kind):
    times = np.arange(300) / 252
    crowd = asset_paths(model(kind), 100, times, 7, 0, 1500)
    np.testing.assert_array_equal(asset_paths(model(kind), 100, times, 7, 1099, 1100), crowd[1099:1100])
    np.testing.assert_array_equal(asset_paths(model(kind), 100, times[:50], 7, 3, 700), crowd[3:700, :50])


def test_the_time_of_passage_within_one_step_has_its_exact_law():
    draws, level, count = Draws(1), -0.3, 100_000
    draws.move(0, count)
    ends = 0.25 * np.sqrt(4.0) * draws.normals(1, 1) + 4 * 0.03
    time, value = np.full((1, count), np.inf), np.empty((1, count))
    bridge = Bridge(np.array([0.25**2 * 4]), np.ones(count))
    first_passages(draws, ends, np.array([0, 4.0]), bridge, np.array([level]), time, value)
    by = np.array([0.2, 0.5, 1, 2, 3, 4])
    exact = mc.GBM(drift=0.03 + 0.25**2 / 2, volatility=0.25).default_probability(1, np.exp(level), by, "first_passage")
    assert np.abs(((by >= time.T).mean(axis=0) - exact) / np.sqrt(exact * (1 - exact) / count)).max() < 3.2


def test_horizons_join_the_grid_without_doubling_a_date():
    dates = dates_for([0.1 + 0.2, 0.35, 0.5], 10)
    np.testing.assert_array_equal(dates.times, [0, 0.1, 0.2, 0.1 + 0.2, 0.35, 0.4, 0.5])
    assert dates.monitored.tolist() == [True, True, True, False, True, True]
    np.testing.assert_array_equal(dates_for([0.01], 12).times, [0, 0.01])
    assert len(dates_for([0.57], 100).times) == 58  # 0.57 * 100 falls just short of 57
