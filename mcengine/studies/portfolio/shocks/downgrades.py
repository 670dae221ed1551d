"""Ratings that move by notches at once: the agencies' notches, or the steps of the transition matrix."""

import numpy as np

from mcengine.errors import InputError
from mcengine.portfolio.losses.tiles import DEFAULT
from mcengine.studies.portfolio.inputs.grades import NOTCHES, WITHDRAWN, nearest, notch_of
from mcengine.studies.portfolio.inputs.portfolio import Portfolio
from mcengine.tables.firms import same_label
from mcengine.tables.wording import counted


class Ladder:
    """The rungs that firms move on, from the best down. None is default."""

    def __init__(self, portfolio: Portfolio, key: str, notch_size: str | None, struck: np.ndarray) -> None:
        marginals, self._key, self._notices = portfolio.marginals, key, portfolio.inputs.notices
        if not (marginals.rated & struck).any():
            raise InputError(
                f"{key}.downgrade needs firms that take their PD from a rating, and the stress has none. A firm's own "
                "pd or model comes first: delete it and give transitions or rating_pds, or use pd_scale."
            )
        assert marginals.transitions is not None
        self._states, self._ratings = marginals.states, marginals.transitions.ratings
        self._pds = marginals.transitions.matrix[:, DEFAULT]
        steps = self._steps(portfolio.scenario.rating_pds is not None)
        self._moves = marginals.rated & np.isin(self._states, steps)
        if missed := int((struck & ~self._moves & ~(marginals.rated & (self._pds[self._states] == 1))).sum()):
            self._notices.append(f"{key}.downgrade leaves {counted(missed, 'firm')} alone: no rating sets their PDs.")
        notches = [notch_of(self._ratings[state]) for state in steps]
        held = self._held_notches(portfolio)
        if self._is_by_agency(notch_size, notches, held[self._moves]):
            labels = [self._ratings[state] for state in steps]
            covering = [nearest(name, labels) for name in NOTCHES]
            closest = [int(np.argmin(abs(np.array(notches) - notch))) for notch in range(len(NOTCHES))]
            self._rungs, self._rung = steps[np.where(np.array(covering) < 0, closest, covering)], held
        else:
            places = np.zeros(len(self._ratings), int)
            places[steps] = np.arange(len(steps))
            self._rungs, self._rung = steps, places[self._states]

    def _steps(self, is_unordered: bool) -> np.ndarray:
        """The states that are ratings, from the best. A table of PDs may list them in any order."""
        states = [
            state
            for state in range(len(self._ratings) - 1, DEFAULT, -1)
            if self._pds[state] != 1 and same_label(self._ratings[state]) not in WITHDRAWN
        ]
        if is_unordered:
            notches = {state: notch_of(self._ratings[state]) for state in states}
            order = notches if min(notches.values(), default=0) >= 0 else self._pds
            states = sorted(states, key=lambda state: (order[state], state))
        return np.array(states, int)

    def _held_notches(self, portfolio: Portfolio) -> np.ndarray:
        """Of each firm's rating as the holdings write it: the worst of those that make its state."""
        holdings = portfolio.holdings
        codes, texts = holdings.table.labels(holdings.table.require("rating"))
        states, notches = np.array([(nearest(text, self._ratings), notch_of(text)) for text in texts])[codes].T
        notches = np.where(states == self._states[holdings.firm_of_row], notches, -1)
        own = np.maximum.reduceat(notches[holdings.order], holdings.first[:-1])
        return np.where(own < 0, np.array(list(map(notch_of, self._ratings)))[self._states], own)

    def _is_by_agency(self, notch_size: str | None, notches: list[int], held: np.ndarray) -> bool:
        is_possible = min(notches, default=-1) >= 0
        if notch_size == "agency" and not is_possible:
            raise InputError(
                f'{self._key}.notch_size = "agency" needs the agencies\' ratings, such as BBB or Baa2, and these are '
                f"{', '.join(self._ratings[:0:-1][:8])}. Leave it out."
            )
        if notch_size is not None or not is_possible:
            return notch_size == "agency"
        has_notches = any(NOTCHES[notch][-1] in "+-" for notch in {*notches, *held.tolist()})
        if not has_notches:
            self._notices.append(
                f"{self._key}.downgrade moves by whole letter grades, as no rating has a notch such as BBB-. Set "
                'notch_size = "matrix" if that is meant, or "agency" for three notches to a grade.'
            )
        return has_notches

    def moved(self, notches: np.ndarray) -> np.ndarray:
        """Every firm's state after so many notches down. Parts of a notch are rounded, halves away from 0."""
        whole = (np.sign(notches) * np.floor(abs(notches) + 0.5)).astype(int) * self._moves
        if not whole.any():
            return self._states
        wanted, last = self._rung + whole, len(self._rungs) - 1
        states = np.where(whole != 0, self._rungs[np.clip(wanted, 0, last)], self._states)
        if (lacking := np.isnan(self._pds[states])).any():
            rating = self._ratings[states[lacking.argmax()]]
            raise InputError(f"transitions has no row {rating!r}, to which downgrade moves a firm. Add it.")
        is_stopped = (whole > 0) & (states == self._rungs[last]) & ((wanted > last) | (states == self._states))
        is_unmoved = (whole != 0) & (states == self._states) & ~is_stopped & (wanted >= 0)
        is_safer = (whole > 0) & (self._pds[states] < self._pds[self._states])
        for firms, words in (
            (is_stopped, f"stops at {self._ratings[self._rungs[last]]!r}, the worst rating above default, for {{}}"),
            (is_unmoved, "leaves the PDs of {} as they are, as one rating covers their old and new notches"),
            (is_safer, "lowers the PDs of {}. Check the ratings' PDs and their order"),
        ):
            if firms.any():
                self._notices.append(f"{self._key}.downgrade {words.replace('{}', counted(firms.sum(), 'firm'))}.")
        return states
