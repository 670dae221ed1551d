"""What each default costs, in the period in which it falls."""

import math

import numpy as np
from numba import int64, uint64

from mcengine.kernels.compile import kernel
from mcengine.kernels.random import uniform_pair
from mcengine.portfolio.losses.intrinsics import WORD, borrowed, list_bits
from mcengine.portfolio.losses.packs import as_bits, load

CREDIT_SUMS = 4
"""The first columns of a loan's tally: its 12-month and lifetime credit losses, and then their squares."""


@kernel
def first_defaults(
    states: np.ndarray, firms: np.ndarray, gone: np.ndarray, period: int, found: np.ndarray, count: int
) -> int:
    """Append to `found` the lane, firm and period of each default in a block of the copula's states, unless `gone`.

    That holds a bit for each of the block's firms and lanes, which is then set. Returns the new count.
    """
    for row in range(len(states)):
        start = count
        for word in range(gone.shape[1]):
            bits = as_bits(load(states, row * states.shape[1] + word * WORD, WORD) < 1) & ~gone[row, word]
            gone[row, word] |= bits
            count = list_bits(bits, word * WORD, found, count, 2)
        for move in range(uint64(start), uint64(count)):
            found[1, move], found[2, move] = firms[row], period
    return count


@kernel
def add_defaults(
    lanes: np.ndarray,
    firms: np.ndarray,
    periods: np.ndarray,
    stream: tuple,
    paths: np.ndarray,
    loans: tuple,
    drawn: np.ndarray,
    year: int,
    sums: tuple,
) -> None:
    """Lanes beyond the paths are padding. `drawn` holds any random LGDs, and `year` the periods in a year.

    The losses by period take the `held` balances and lives, and the tallies those of the contracts.
    """
    first, lgd, held, held_lives, balances, lives, discounting, groups, tally_row = borrowed(loans)
    loss, defaults, group_loss, tallies = borrowed(sums)
    draw = 0
    for move in range(len(lanes)):
        lane, firm, period = uint64(lanes[move]), uint64(firms[move]), uint64(periods[move])
        to_draw, draw = draw - first[firm], draw + first[firm + uint64(1)] - first[firm]
        if lane >= len(paths):
            continue
        is_shown, moment = period < len(loss), -1.0
        if is_shown:
            defaults[period, lane] += 1
        for loan in range(uint64(first[firm]), uint64(first[firm + uint64(1)])):
            if moment < 0.0 and period < lives[loan] < period + 1.0:
                moment = uniform_pair(stream[0], stream[1], paths[lane], firm)[0]
            time, share = period + max(moment, 0.0), lgd[loan] + (drawn[int64(loan) + to_draw] if len(drawn) else 0.0)
            if is_shown and time < held_lives[loan]:
                lost = share * held[period, loan]
                loss[period, lane] += lost
                for grouping in range(groups.shape[1]):
                    group_loss[period, uint64(groups[loan, grouping]), lane] += lost
            if len(tallies) and tally_row[loan] >= 0:
                row = tally_row[loan]
                if is_shown:
                    tallies[row, CREDIT_SUMS + periods[move]] += 1.0
                if time < lives[loan]:
                    lost = (
                        share * balances[period, loan] * math.exp(-discounting[loan] * min(period + 1.0, lives[loan]))
                    )
                    for column in range(0 if period < year else 1, 2):
                        tallies[row, column] += lost
                        tallies[row, column + 2] += lost * lost
