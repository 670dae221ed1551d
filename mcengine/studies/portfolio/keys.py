"""The keys of a portfolio's stages. None covers a root of a matrix, whose last bits differ from CPU to CPU."""

import hashlib
from collections.abc import Sequence
from typing import Any

from mcengine.portfolio.contributions import Weighing
from mcengine.portfolio.losses.book import Book
from mcengine.portfolio.losses.proposal import Proposal


def digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def of_proposals(proposals: Sequence[Proposal | None]) -> list[Any]:
    """Only for those read from the store, which every CPU sees alike."""
    return [proposal and (proposal.shares.tobytes(), proposal.shifts.tobytes()) for proposal in proposals]


def of_weighing(weighing: Weighing) -> list[str]:
    """What decides each path's part in a replay, short of its last digits."""
    edges = [number for tail in weighing.tails for number in (tail.value_at_risk, tail.tie_share)]
    return [f"{number:.8g}" for number in (*edges, *weighing.windows.flat, weighing.mean, weighing.deviation)]


def released_loss_key(books: Sequence[Book], proposals: Sequence[Proposal | None]) -> str:
    """It covered the roots, so it is found again only on the kind of CPU that began the store."""
    found = hashlib.sha256(repr((of_proposals(proposals),)).encode())
    for book in books:
        dependence = book.simulator.dependence
        found.update(dependence.loadings.data.tobytes() + dependence.mixing.data.tobytes())
    return found.hexdigest()
