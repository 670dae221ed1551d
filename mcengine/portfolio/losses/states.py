"""From a block of states over (firm, lane) to the list of its moves, or straight to its losses."""

from collections.abc import Iterable, Iterator

import numpy as np
from numba import int32, int64, uint8, uint64

from mcengine.kernels.compile import kernel
from mcengine.portfolio.losses.intrinsics import WORD, bit_count
from mcengine.portfolio.losses.packs import as_bits, converted, load, picked, repeated, store, where
from mcengine.portfolio.losses.tiles import DEFAULT, Block

_BITS = np.unpackbits(np.arange(256, dtype="u1")[:, None], 1, bitorder="little")
_SET_BITS = np.argsort(1 - _BITS, kind="stable").astype(np.int32)
"""For each byte, the places of its set bits come first."""
_NO_STATES = np.empty(0, np.int64)
_MOVES_A_CALL = 1 << 14
FEW_STATES = 8
"""A loan's costs in this many states fit one register."""
_RUN = 8


def room_for_moves(width: int) -> np.ndarray:
    return np.empty((3, _MOVES_A_CALL + width + WORD), np.int32)


def listed_moves(blocks: Iterable[Block], usual: np.ndarray | None, moves: np.ndarray) -> Iterator[tuple[int, int]]:
    """Fill the rows of `moves` with lane, firm and state, time and again. Yields their count and the next firm.

    Without the usual states, only defaults are listed.
    """
    for first, states in blocks:
        row = 0
        while row < len(states):
            count, row = _list_moves(first, states, row, _NO_STATES if usual is None else usual, _SET_BITS, moves)
            yield count, first + row


@kernel
def _list_moves(
    first: int, states: np.ndarray, row: int, usual: np.ndarray, set_bits: np.ndarray, moves: np.ndarray
) -> tuple[int, int]:
    count = 0
    while row < len(states) and count + states.shape[1] <= moves.shape[1]:
        start, home, rises = count, usual[first + row] if len(usual) else DEFAULT + 1, uint64(0)
        for lane in range(0, states.shape[1] - WORD, WORD):
            found = load(states, row * states.shape[1] + lane, WORD)
            above = as_bits(found > home) if len(usual) else uint64(0)
            bits, rises = as_bits(found < home) | above, rises | above
            for part in range(0, WORD, 8):
                byte = bits >> uint64(part) & uint64(0xFF)
                store(moves, count, load(set_bits, 8 * int64(byte), 8) + (lane + part))
                count += bit_count(byte)
        if home == DEFAULT + 1 and not rises:
            for move in range(start, count, 16):
                like = load(moves, move, 16)
                store(moves, moves.shape[1] + move, repeated(first + row, like))
                store(moves, 2 * moves.shape[1] + move, repeated(DEFAULT, like))
        else:
            for move in range(uint64(start), uint64(count)):
                moves[1, move], moves[2, move] = first + row, states[uint64(row), uint64(moves[0, move])]
        row += 1
    return count, row


@kernel
def add_default_losses(
    first: int,
    states: np.ndarray,
    early: int,
    first_loan: np.ndarray,
    last: np.ndarray,
    cost: np.ndarray,
    loss: np.ndarray,
    defaults: np.ndarray,
) -> None:
    """As `add_losses`, to the bit, where only defaults cost and LGDs are fixed."""
    is_simple = not early and len(first_loan) == len(cost) + 1
    for lane in range(0, len(loss), WORD):
        total = load(loss, lane, WORD)
        count = repeated(0, converted(load(defaults, lane, WORD), uint8))
        for row in range(len(states)):
            found = load(states, row * states.shape[1] + lane, WORD)
            survives = found > early
            count = where(survives, count, count + 1)
            if is_simple:
                total = where(survives, total, total + cost[uint64(first + row), 0])
                continue
            for loan in range(uint64(first_loan[uint64(first + row)]), uint64(first_loan[uint64(first + row + 1)])):
                total = where(found > (last[loan] if early else 0), total, total + cost[loan, 0])
        store(loss, lane, total)
        store(defaults, lane, load(defaults, lane, WORD) + converted(count, int32))


@kernel
def add_state_losses(
    first: int, states: np.ndarray, first_loan: np.ndarray, cost: np.ndarray, loss: np.ndarray, defaults: np.ndarray
) -> None:
    """The same where `cost` has FEW_STATES columns, and no loan ends early."""
    for lane in range(0, len(loss), WORD):
        count = repeated(0, converted(load(defaults, lane, WORD), uint8))
        for row in range(len(states)):
            at = row * states.shape[1] + lane
            count = where(load(states, at, WORD) > DEFAULT, count, count + 1)
            for loan in range(first_loan[uint64(first + row)], first_loan[uint64(first + row + 1)]):
                costs = load(cost, loan * FEW_STATES, FEW_STATES)
                for part in range(WORD // _RUN):
                    run = part * _RUN
                    lost = picked(costs, converted(load(states, at + run, _RUN), uint64))
                    store(loss, lane + run, load(loss, lane + run, _RUN) + lost)
        store(defaults, lane, load(defaults, lane, WORD) + converted(count, int32))


@kernel
def add_drawn_state_losses(
    first: int,
    states: np.ndarray,
    lanes: np.ndarray,
    firms: np.ndarray,
    terms: tuple,
    loss: np.ndarray,
    defaults: np.ndarray,
) -> None:
    """The same with random LGDs, for the defaults that `lanes` and `firms` list."""
    first_loan, cost, exposure, drawn = terms
    stop, draw = uint64(0), uint64(0)
    for row in range(len(states)):
        start, firm = stop, uint64(first + row)
        while stop < uint64(len(firms)) and firms[stop] == first + row:
            defaults[uint64(lanes[stop])] += 1
            stop += uint64(1)
        loans = uint64(first_loan[firm + uint64(1)] - first_loan[firm])
        for place in range(loans):
            loan = first_loan[firm] + int64(place)
            costs, size = load(cost, loan * FEW_STATES, FEW_STATES), exposure[loan]
            for lane in range(0, len(loss), _RUN):
                lost = picked(costs, converted(load(states, row * states.shape[1] + lane, _RUN), uint64))
                store(loss, lane, load(loss, lane, _RUN) + lost)
            for move in range(start, stop):
                loss[uint64(lanes[move])] += size * drawn[draw + (move - start) * loans + place]
        draw += (stop - start) * loans
