import numpy as np
import pytest

from mcengine.studies.estimator_bias.ranks import order_statistics
from mcengine.studies.estimator_bias.streaming import Moments, histogram


@pytest.fixture
def series():
    """Heavy tails, a large offset, ties, signed zeros, gaps of either sign, and a series that is all gaps."""
    rng = np.random.default_rng(1)
    values = rng.standard_cauchy((2, 3, 1001))
    values[0, 1] = 1e9 + rng.standard_normal(1001)
    values[0, 2] = rng.integers(-1, 2, 1001) * rng.choice([0.0, 5e-324, 1.0], 1001)
    values[1, 0, ::3], values[1, 0, 1::7] = np.nan, -np.nan
    values[1, 1, :400] = np.nan
    values[1, 2] = np.nan
    return values


def slabs_of(values):
    return np.array_split(values, 7, axis=-1)


@pytest.mark.filterwarnings("ignore:Mean of empty", "ignore:Degrees of freedom")
def test_merged_moments_equal_those_of_the_whole(series):
    moments = Moments.over(slabs_of(series))
    np.testing.assert_array_equal(moments.count, np.isfinite(series).sum(axis=-1))
    np.testing.assert_allclose(moments.mean, np.nanmean(series, axis=-1), rtol=1e-12)
    np.testing.assert_allclose(moments.std, np.nanstd(series, axis=-1, ddof=1), rtol=1e-8)
    np.testing.assert_allclose(moments.root_mean_square(0.5), np.nanmean((series - 0.5) ** 2, axis=-1) ** 0.5)


@pytest.mark.parametrize("most_values", [0, 3000, 10**6])
def test_order_statistics_are_exact(series, most_values):
    ranks = np.broadcast_to([0, 1, 300, 500, 571, 1000], (2, 3, 6))
    found = order_statistics(lambda: slabs_of(series), np.isfinite(series).sum(axis=-1), ranks, most_values)
    np.testing.assert_array_equal(found, np.take_along_axis(np.sort(series), ranks, axis=-1))


@pytest.mark.parametrize("trend", [0, 1])
def test_independent_draws_are_ranked_in_one_further_pass_and_others_still_exactly(trend):
    values = np.random.default_rng(2).standard_normal((2, 70_000)) + trend * np.arange(70_000)
    ranks, passes = np.broadcast_to([350, 34_999, 69_650], (2, 3)), []

    def slabs():
        passes.append(1)
        return slabs_of(values)

    found = order_statistics(slabs, np.full(2, 70_000), ranks, most_values=15_000)
    np.testing.assert_array_equal(found, np.take_along_axis(np.sort(values), ranks, axis=-1))
    assert (len(passes) == 2) == (trend == 0)


def test_histogram_counts_each_series_in_its_own_range(series):
    low, high = np.array([[-3, 1e9 - 1, -1], [-2, 0, 0]]), np.array([[3, 1e9 + 1, 1], [5, 9, 1]])
    counts = histogram(slabs_of(series), low, high, bins=5)
    for place in np.ndindex(2, 3):
        assert counts[place].tolist() == np.histogram(series[place], 5, (low[place], high[place]))[0].tolist()
