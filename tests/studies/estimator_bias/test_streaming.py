from functools import reduce
from operator import add

import numpy as np
import pytest

from mcengine.studies.estimator_bias.summary.ranks import Brackets, order_statistics, ranks_of
from mcengine.studies.estimator_bias.summary.streaming import Moments, histogram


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
    moments = reduce(add, map(Moments.of, slabs_of(series)))
    np.testing.assert_array_equal(moments.count, np.isfinite(series).sum(axis=-1))
    np.testing.assert_allclose(moments.mean, np.nanmean(series, axis=-1), rtol=1e-12)
    np.testing.assert_allclose(moments.std, np.nanstd(series, axis=-1, ddof=1), rtol=1e-8)
    np.testing.assert_allclose(moments.root_mean_square(0.5), np.nanmean((series - 0.5) ** 2, axis=-1) ** 0.5)


def ranked_in_parts(values, parts, tail):
    """The order statistics, what sorting gives, and the passes that they took."""
    pieces, passes = np.array_split(values, parts, axis=-1), []

    def count_all(search):
        passes.append(search)
        return reduce(add, map(search.counts_in, pieces))

    ranks = ranks_of(np.count_nonzero(~np.isnan(values), axis=-1), tail)
    found = order_statistics(reduce(add, (Brackets.of(piece, tail) for piece in pieces)), ranks, count_all)
    return found, np.take_along_axis(np.sort(values), ranks, axis=-1), len(passes)


@pytest.mark.parametrize("tail", [0, 0.005, 0.3])
@pytest.mark.parametrize("parts", [1, 2, 7, 1001, [1000]])
def test_order_statistics_are_exact(series, parts, tail):
    series[0, 0, :20] = np.repeat([np.inf, -np.inf], 10)
    found, right, passes = ranked_in_parts(series.reshape(6, -1), parts, tail)
    np.testing.assert_array_equal(found, right)
    assert passes <= (0 if parts == 1 else 7)


@pytest.mark.parametrize("trend", [0, 1])
def test_a_long_series_takes_few_passes_even_with_a_trend(trend):
    values = 5 + np.random.default_rng(2).standard_normal((2, 70_000)) + trend * np.arange(70_000)
    found, right, passes = ranked_in_parts(values, 7, 0.005)
    np.testing.assert_array_equal(found, right)
    assert passes <= 3


def test_histogram_counts_each_series_in_its_own_range(series):
    low, high = np.array([[-3, 1e9 - 1, -1], [-2, 0, 0]]), np.array([[3, 1e9 + 1, 1], [5, 9, 1]])
    counts = histogram(slabs_of(series), low, high, bins=5)
    for place in np.ndindex(2, 3):
        assert counts[place].tolist() == np.histogram(series[place], 5, (low[place], high[place]))[0].tolist()
