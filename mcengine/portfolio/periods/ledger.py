"""What each default costs, in the period in which it falls."""

import math

import numpy as np
from numba import uint64

from mcengine.kernels.compile import kernel
from mcengine.kernels.random import uniform_pair
from mcengine.portfolio.losses.intrinsics import borrowed
from mcengine.portfolio.losses.loans import _drawn_lgd

CREDIT_SUMS = 4
"""The first columns of a loan's tally: its 12-month and lifetime credit losses, and then their squares."""


@kernel
def first_defaults(lanes: np.ndarray, firms: np.ndarray, gone: np.ndarray) -> int:
    """Move to the front the firms that were alive, and mark them in `gone`: a bit over (firm, lane)."""
    count = 0
    for move in range(len(lanes)):
        lane, firm = lanes[move], firms[move]
        marks, bit = gone[uint64(firm), uint64(lane >> 3)], 1 << (lane & 7)
        gone[uint64(firm), uint64(lane >> 3)] = marks | bit
        lanes[count], firms[count] = lane, firm
        count += (marks & bit) == 0
    return count


@kernel
def add_defaults(
    lanes: np.ndarray,
    firms: np.ndarray,
    periods: np.ndarray,
    stream: tuple,
    paths: np.ndarray,
    loans: tuple,
    drawn: tuple,
    year: int,
    sums: tuple,
) -> None:
    """Lanes beyond the paths are padding. `year` is the number of periods in one.

    The losses by period take the `held` balances and lives, and the tallies those of the contracts.
    """
    first, lgd, held, held_lives, balances, lives, discounting, groups, tally_row = borrowed(loans)
    curves, curve, scale, scores = borrowed(drawn)
    loss, defaults, group_loss, tallies = borrowed(sums)
    for move in range(len(lanes)):
        lane, firm, period = uint64(lanes[move]), uint64(firms[move]), uint64(periods[move])
        if lane >= len(paths):
            continue
        is_shown, moment = period < len(loss), -1.0
        if is_shown:
            defaults[period, lane] += 1
        for loan in range(uint64(first[firm]), uint64(first[firm + uint64(1)])):
            if moment < 0.0 and period < lives[loan] < period + 1.0:
                moment = uniform_pair(stream[0], stream[1], paths[lane], firm)[0]
            time, share = period + max(moment, 0.0), lgd[loan]
            if len(scores) and curve[loan] >= 0:
                share = _drawn_lgd(curves, curve[loan], scale[loan], scores[move])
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
