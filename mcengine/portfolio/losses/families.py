"""Firms that default with their parents, and firms that a case leaves out. Both act on any simulator's moves."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcengine.kernels.compile import kernel
from mcengine.portfolio.losses.proposal import Proposal
from mcengine.portfolio.losses.tiles import Moves, Simulator, Tile

NO_PARENT = -1
_FREE, _ABSENT, _UNMOVED = -1, -2, -1
_MOST_HELD = 1 << 25
"""Members times paths. Their moves wait until all firms have moved."""


@dataclass(frozen=True)
class Families:
    """Each array is over firms. Every firm still draws its own random numbers, so the others keep theirs."""

    parent: np.ndarray
    """With no circle."""
    absent: np.ndarray
    """Whether its moves are dropped. All subsidiaries of such a firm are absent too."""

    @cached_property
    def generations(self) -> list[np.ndarray]:
        """The firms whose parents have no parent, then their subsidiaries, and so on."""
        found, firms = [], np.flatnonzero(self.parent != NO_PARENT)
        is_placed = self.parent == NO_PARENT
        while len(firms):
            is_next = is_placed[self.parent[firms]]
            found.append(firms[is_next])
            is_placed[firms[is_next]], firms = True, firms[~is_next]
        return found

    @property
    def is_subsidiary(self) -> np.ndarray:
        return (self.parent != NO_PARENT) & ~self.absent

    @property
    def heads(self) -> np.ndarray:
        """Each firm's ultimate parent, or itself."""
        heads = np.arange(len(self.parent))
        for firms in self.generations:
            heads[firms] = heads[self.parent[firms]]
        return heads

    def with_subsidiaries(self, values: np.ndarray) -> np.ndarray:
        """Each firm's value plus those of all the firms below it."""
        sums = values.astype(float)
        for firms in self.generations[::-1]:
            np.add.at(sums, self.parent[firms], sums[firms])
        return sums

    @cached_property
    def _members(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The firms of all families, parents first; each firm's row among them; and that of each member's parent."""
        members = np.concatenate([np.unique(self.heads[self.is_subsidiary]), *self.generations])
        members, row = members[~self.absent[members]], np.where(self.absent, _ABSENT, _FREE)
        row[members] = np.arange(len(members))
        return members, row, np.where(self.parent[members] == NO_PARENT, NO_PARENT, row[self.parent[members]])

    def tiles(
        self, simulator: Simulator, seed: np.uint64, paths: np.ndarray, proposal: Proposal | None, early: int
    ) -> Iterator[Tile]:
        """The simulator's, with states up to `early` as defaults."""
        length = max(_MOST_HELD // max(len(self._members[0]), 1) // 64, 1) * 64
        for start in range(0, len(paths), length):
            for tile in simulator.tiles(seed, paths[start : start + length], proposal):
                place = slice(start + tile.place.start, start + tile.place.stop)
                yield tile._replace(place=place, moves=self.spread(tile.moves, len(tile.paths), early), blocks=None)

    def spread(self, batches: Iterable[Moves], width: int, last_default: int) -> Iterator[Moves]:
        """States up to `last_default` are defaults, the earliest first. A firm takes the earliest of its line."""
        (members, row, parent_row), held = self._members, [np.empty((3, 0), np.int32)]
        for moves in batches:
            free, own = np.empty((2, 3, len(moves.lane)), np.int32)
            free_count, own_count = _sorted_out(*moves, row, free, own)
            held.append(own[:, :own_count].copy())
            yield Moves(*free[:, :free_count])
        found, count = _inherited(np.concatenate(held, axis=1), members, parent_row, width, last_default)
        yield Moves(*found[:, :count])


@kernel
def _sorted_out(
    lanes: np.ndarray, firms: np.ndarray, states: np.ndarray, row: np.ndarray, free: np.ndarray, own: np.ndarray
) -> tuple[int, int]:
    """Copy the moves of firms outside any family to `free`, and those of members, by their rows, to `own`."""
    others, members = 0, 0
    for move in range(len(lanes)):
        place = row[firms[move]]
        if place == _FREE:
            free[0, others], free[1, others], free[2, others] = lanes[move], firms[move], states[move]
            others += 1
        elif place != _ABSENT:
            own[0, members], own[1, members], own[2, members] = lanes[move], place, states[move]
            members += 1
    return others, members


@kernel
def _inherited(
    own: np.ndarray, members: np.ndarray, parent_row: np.ndarray, width: int, last_default: int
) -> tuple[np.ndarray, int]:
    """The members' moves, each merged with its parent's defaults; and their count."""
    rows = len(members)
    latest, before, most = np.empty(rows, np.int64), np.empty(own.shape[1], np.int64), np.zeros(rows, np.int64)
    for row in range(rows):
        latest[row] = -1
    for move in range(own.shape[1]):  # a linked list for each member
        before[move], latest[own[1, move]] = latest[own[1, move]], move
        most[own[1, move]] += 1
    room = 0
    for row in range(rows):
        if parent_row[row] != NO_PARENT:
            most[row] = min(most[row] + most[parent_row[row]], width)
        room += most[row]
    found, starts, entry = np.empty((3, room), np.int32), np.zeros(rows + 1, np.int64), np.empty(width, np.int64)
    for lane in range(width):
        entry[lane] = _UNMOVED
    count = 0
    for row in range(rows):
        move, parent = latest[row], parent_row[row]
        while move >= 0:
            found[0, count], found[1, count], found[2, count] = own[0, move], members[row], own[2, move]
            entry[own[0, move]], move, count = count, before[move], count + 1
        for theirs in range(starts[max(parent, 0)], starts[parent + 1]):
            lane, state = found[0, theirs], found[2, theirs]
            if state > last_default:
                continue
            if entry[lane] >= starts[row]:
                found[2, entry[lane]] = min(found[2, entry[lane]], state)
            else:
                found[0, count], found[1, count], found[2, count] = lane, members[row], state
                count += 1
        starts[row + 1] = count
    return found, count
