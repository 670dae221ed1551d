"""What one stress says of the periods ahead."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class AssetOutlook:
    """The asset returns of the firms that walk on to first passage. Arrays over firms cover the whole book.

    A firm whose intercept is NaN keeps its own drift, and all its variance stays random. So do all in later periods.
    """

    intercept: np.ndarray
    """Over firms: the expected log return of one period when every driver is 0."""
    slopes: np.ndarray
    """Over (firm, driver)."""
    drivers: np.ndarray
    """Over (driver, period)."""
    unexplained: np.ndarray
    """Over firms: the share of variance that the drivers leave random."""
    volatility_scale: np.ndarray
    """Over periods."""


@dataclass(frozen=True)
class Outlook:
    """The credit factor follows z[t] = shift[t] + persistence z[t - 1] + deviation[t] ε[t], and is low in bad times.

    It is the book's one factor, or else the standardised sum of its factors, weighted by the loans' loadings and
    sizes. All that is independent of it stays standard normal, with the same persistence.

    `shift` and `deviation` are equally long, and may end before the projection does or run on after it. Later periods
    have no shift and the deviation √(1 - persistence²). So `Outlook(persistence)` is the base, in which every factor
    is standard normal in every period.
    """

    persistence: float = 0.0
    shift: Sequence[float] | np.ndarray = ()
    deviation: Sequence[float] | np.ndarray = ()
    start: float | None = None
    """The credit factor in the period before the first. None makes it standard normal."""
    fixed: Mapping[str, Sequence[float]] = field(default_factory=dict)
    """The first values of factors, by the book's names for them. They take no notice of the period before."""
    assets: AssetOutlook | None = None
