import numpy as np
import pytest
from scipy import stats

from mcengine.kernels.random import normal_pair, normal_quad, normals_of, random_bits, random_words
from mcengine.kernels.random_fill import normals, uniforms

# Random123's known answers for Philox4x32-10: counter, key, result.
KNOWN_ANSWERS = [
    ((0, 0, 0, 0), (0, 0), (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
    ((0xFFFFFFFF,) * 4, (0xFFFFFFFF,) * 2, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
    (
        (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
        (0xA4093822, 0x299F31D0),
        (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
    ),
]


@pytest.mark.parametrize(("counter", "key", "expected"), KNOWN_ANSWERS)
def test_philox_gives_the_published_answers(counter, key, expected):
    seed, path = np.uint64(key[1] << 32 | key[0]), np.uint64(counter[1] << 32 | counter[0])
    assert random_words(seed, counter[3], path, counter[2]) == expected


def test_normal_pairs_are_box_muller_of_their_bits():
    for path in range(300):
        address = (np.uint64(5), 1, np.uint64(path), 3)
        first, second = random_bits(*address)
        radius = np.sqrt(-2 * np.log((first + 0.5) / 2**64)) * (-1) ** (second & 1)
        angle = np.pi * ((second >> 12) / 2**52 - 0.5)
        np.testing.assert_allclose(normal_pair(*address), [radius * np.cos(angle), radius * np.sin(angle)], atol=1e-11)


def test_extreme_bits_give_the_far_tail_and_nothing_infinite():
    assert np.hypot(*normals_of(np.uint64(0))) == pytest.approx(np.sqrt(86 * np.log(2)), rel=1e-12)
    assert 0 < np.hypot(*normals_of(np.uint64(2**64 - 1))) < 1e-6


@pytest.mark.parametrize(("fill", "law"), [(normals, stats.norm), (uniforms, stats.uniform)])
def test_each_step_has_the_law_and_is_independent_of_the_others(fill, law):
    draws = fill(2**64 - 1, 1, 2**40, 2**40 + 100_000, 8)
    assert min(stats.kstest(row, law.cdf).pvalue for row in draws) > 1e-3
    columns = np.vstack([draws[:, 1:], draws[:, :-1]])
    for values in (columns, (columns - law.mean()) ** 2):
        assert np.abs(np.corrcoef(values) - np.eye(16)).max() < 4.2 / np.sqrt(100_000)


def test_normal_tails_have_the_right_weight():
    edges = np.array([-np.inf, -5, -4.5, -4, -3, 0, 3, 4, 4.5, 5, np.inf])
    counts = sum(np.histogram(normals(1, 1, k << 16, k + 1 << 16, 16), edges)[0] for k in range(32))
    assert stats.chisquare(counts, counts.sum() * np.diff(stats.norm.cdf(edges))).pvalue > 1e-3


@pytest.mark.parametrize("fill", [normals, uniforms])
def test_an_entry_depends_on_its_address_alone(fill):
    whole = fill(7, 2, 0, 1000, 11)
    np.testing.assert_array_equal(fill(7, 2, 99, 100, 5), whole[:5, 99:100])
    np.testing.assert_array_equal(fill(7, 2, 13, 150, 11), whole[:, 13:150])
    for other in (fill(8, 2, 0, 1000, 11), fill(7 + 2**32, 2, 0, 1000, 11), fill(7, 3, 0, 1000, 11)):
        assert not np.isin(other, whole).any()
    assert not np.isin(fill(7, 2, 2**32, 2**32 + 1000, 11), whole).any()


def test_the_fill_is_the_same_stream_as_single_draws():
    singles = [normal_quad(np.uint64(7), 2, np.uint64(40), index) for index in range(3)]
    np.testing.assert_array_equal(normals(7, 2, 0, 64, 11)[:, 40], np.ravel(singles)[:11])
