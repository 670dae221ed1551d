"""The sums behind contributions: the tail's paths are simulated again, and each owner's losses on them are weighed."""

import numpy as np
from numba import uint64

from mcengine.kernels.compile import kernel
from mcengine.kernels.elementary import fma
from mcengine.portfolio.losses.book import Book
from mcengine.portfolio.losses.intrinsics import aligned
from mcengine.portfolio.losses.loans import firm_losses
from mcengine.portfolio.losses.packs import load, store
from mcengine.portfolio.losses.proposal import Proposal, Unweighed

SUMS = 4
MOMENTS = 5
_ABREAST = 4
"""The measures in a set, which are summed at once."""
_VALUES_A_CALL = 1 << 15


def replay(
    book: Book,
    seed: np.uint64,
    proposal: Proposal | None,
    groups: np.ndarray,
    watched: list[int],
    paths: np.ndarray,
    multipliers: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The sums over (owner, measure, SUMS), and those of the multipliers alone over (measure, MOMENTS).

    `groups` is over (loan, grouping). The owners are the firms, the groups, the `watched` rows of the factors,
    and the squares of those. `multipliers` is over (measure, a or b or c, path).
    """
    loans, measures = book.loans, len(multipliers)
    firms, group_count = len(loans.first) - 1, groups.max(initial=-1) + 1
    owners, sets = firms + group_count + 2 * len(watched), -(-measures // _ABREAST)
    sums, moments = np.zeros((sets, owners, SUMS, _ABREAST)), np.zeros((measures, MOMENTS))
    for tile in book.tiles(seed, paths, proposal and Unweighed(*proposal)):
        width = len(tile.paths)
        by_lane, values = aligned((sets, width, 3, _ABREAST), "f8"), np.zeros((owners - firms, width))
        _take_multipliers(multipliers, tile.place.start, tile.place.stop, by_lane, moments)
        factors = values[group_count:][: len(watched)] = tile.factors[watched]
        values[group_count + len(watched) :] = factors * factors
        for moves in tile.moves:
            totals = np.empty(len(moves.lane))
            firm_losses(*moves, loans.early, loans.terms(seed, tile, moves), groups, values, totals)
            _add_terms(moves.lane, moves.firm, totals, by_lane, sums)
        step = -(-_VALUES_A_CALL // width)
        for first in range(0, len(values), step):
            part = values[first : first + step]
            lanes, rows = np.empty((2, part.size), np.int32)
            count = _list_values(part, firms + first, lanes, rows, part.ravel())
            _add_terms(lanes[:count], rows[:count], part.ravel(), by_lane, sums)
    return np.ascontiguousarray(sums.transpose(1, 0, 3, 2).reshape(owners, -1, SUMS)[:, :measures]), moments


@kernel
def _take_multipliers(multipliers: np.ndarray, start: int, stop: int, by_lane: np.ndarray, moments: np.ndarray) -> None:
    """Lay out those of a tile's paths for `_add_terms`, and add Σ b, Σ c, Σ b², Σ bc and Σ c² to the moments."""
    for measure in range(len(multipliers)):
        sum_b, sum_c, bb = moments[measure, 0], moments[measure, 1], moments[measure, 2]
        bc, cc, row, column = moments[measure, 3], moments[measure, 4], measure // _ABREAST, measure % _ABREAST
        for path in range(uint64(start), uint64(stop)):
            a, b, c = multipliers[measure, 0, path], multipliers[measure, 1, path], multipliers[measure, 2, path]
            lane = path - uint64(start)
            by_lane[row, lane, 0, column], by_lane[row, lane, 1, column], by_lane[row, lane, 2, column] = a, b, c
            # Each product is rounded before it is added, as in the stores that exist.
            sum_b, sum_c, bb, bc, cc = (
                sum_b + b,
                sum_c + c,
                bb + fma(b, b, 0.0),
                bc + fma(b, c, 0.0),
                cc + fma(c, c, 0.0),
            )
        moments[measure, 0], moments[measure, 1], moments[measure, 2] = sum_b, sum_c, bb
        moments[measure, 3], moments[measure, 4] = bc, cc


@kernel
def _list_values(table: np.ndarray, first: int, lanes: np.ndarray, owners: np.ndarray, values: np.ndarray) -> int:
    """Those over (owner, lane) that are not 0. `values` may be the table's own memory."""
    count = uint64(0)
    for row in range(len(table)):
        for lane in range(table.shape[1]):
            value = table[row, lane]
            lanes[count], owners[count], values[count] = lane, first + row, value
            count += uint64(value != 0.0)
    return int(count)


@kernel
def _add_terms(
    lanes: np.ndarray, owners: np.ndarray, values: np.ndarray, multipliers: np.ndarray, sums: np.ndarray
) -> None:
    """For values x, add Σ ax, Σ axb, Σ axc and Σ (ax)² by owner, keeping them in registers while the owner is the same.

    `multipliers` is over (set of measures, lane, a or b or c, measure), and `sums` over (set, owner, SUMS, measure).
    """
    for measures in range(len(sums)):
        index, first_lane = uint64(0), measures * multipliers.shape[1]
        while index < uint64(len(lanes)):
            owner = owners[index]
            at = (measures * sums.shape[1] + owner) * SUMS * _ABREAST
            x, xb = load(sums, at, _ABREAST), load(sums, at + _ABREAST, _ABREAST)
            xc, xx = load(sums, at + 2 * _ABREAST, _ABREAST), load(sums, at + 3 * _ABREAST, _ABREAST)
            while index < uint64(len(lanes)) and owners[index] == owner:
                row = (first_lane + lanes[index]) * 3 * _ABREAST
                weighted = load(multipliers, row, _ABREAST) * values[index]
                x, xx = x + weighted, xx + weighted * weighted
                xb = xb + weighted * load(multipliers, row + _ABREAST, _ABREAST)
                xc = xc + weighted * load(multipliers, row + 2 * _ABREAST, _ABREAST)
                index += uint64(1)
            store(sums, at, x)
            store(sums, at + _ABREAST, xb)
            store(sums, at + 2 * _ABREAST, xc)
            store(sums, at + 3 * _ABREAST, xx)
