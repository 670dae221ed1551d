"""What the default-probability study asks of a model's simulation."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from mcengine.kernels.draws import Draws


@dataclass(frozen=True)
class Case:
    """One probability to estimate."""

    rule: str
    horizon: float
    firm: Mapping[str, float]
    """The sampler's `firm_keys`."""
    rate: float = 0.0
    """Under the pricing measure, what a recovery earns from default until the horizon."""


@dataclass(frozen=True)
class Dates:
    """The times that paths visit. They rise from 0 and include every horizon."""

    times: np.ndarray
    monitored: np.ndarray
    """For each time after 0, whether it is a date of the grid and not just a horizon."""

    def within(self, times: np.ndarray) -> "Dates":
        """Among further times, which are not monitored."""
        return Dates(times, np.isin(times[1:], self.times[1:][self.monitored]))


class Outcome(NamedTuple):
    """Both over (case, path)."""

    weight: np.ndarray
    """0 for a survivor, and 1 for a default; under a tilt, its likelihood ratio over exp(`log_scale`)."""
    loss: np.ndarray
    """The share of the debt lost on default. NaN throughout if the model has no recovery."""


@dataclass(frozen=True)
class Experiment:
    """Some cases, ready to be read off tile after tile of paths."""

    outcome: Callable[[Draws], Outcome]
    log_scale: float = 0.0
    """Keeps the squares of tiny weights from underflowing."""
    rows: int | None = None
    """How many values of a path it holds at once, if that is far fewer than its dates."""


class Sampler(ABC):
    """One model for one firm. A law of assets subclasses `AssetProcess`; a native rule subclasses this."""

    firm_keys: ClassVar[tuple[str, ...]] = ()
    """The keys of `[firm]` that matter besides the horizon. They are also what the closed form takes."""
    readout_keys: ClassVar[tuple[str, ...]] = ()
    """Those of them that leave the paths alone, so that one set of paths serves all their values."""
    nanoseconds: ClassVar[float] = 1.0
    """The rough cost of one row of one path, which sets the size of blocks."""
    can_tilt: ClassVar[bool] = True
    why_no_spread: ClassVar[str] = ""
    """Told to a user who gives a rate, if there is no `pricing_model`."""

    def __init__(self, model: Any, firm: Mapping[str, float]) -> None:
        self.model = model
        self.firm = firm

    @abstractmethod
    def experiment(self, cases: Sequence[Case], dates: Dates, tilt: bool) -> Experiment:
        """With `tilt` there is one case, and the paths are steered towards its default."""

    @classmethod
    def pricing_model(cls, model: Any, rate: float) -> Any:
        """The model under the pricing measure, or None if it has none."""
        return None

    def needs_grid(self, rule: str) -> bool:
        """Whether the rule needs every date of the grid. If not, paths step from horizon to horizon."""
        return rule == "monitored"

    def on_grid(self, steps_per_year: float) -> Self:
        """The sampler for untilted, pseudo-random paths on this grid, which may have a faster way to draw them."""
        return self

    def refine(self, cases: Sequence[Case], dates: Dates, tilt: bool) -> Dates:
        """The dates, and any others that the paths must visit for these cases to come out right."""
        return dates

    def revision(self, rule: str, tilt: bool) -> int:
        """Raised when the rule's numbers change, so that a store never mixes blocks of two methods."""
        return 0

    def events(self, horizon: float) -> float:
        """The expected number of rows that a path needs besides its dates: jumps, say."""
        return 0.0

    def certain(self, case: Case) -> bool:
        """Whether all paths are bound to end alike, so that the estimate has no error."""
        return False

    def certain_loss(self, case: Case) -> bool:
        """Whether all defaults are bound to lose the same."""
        return False

    def unused_settings(self, rate: float | None) -> Iterator[str]:
        """For each setting that the others leave with no effect, its name and the reason. `rate` is the firm's."""
        return iter(())

    def check(self, horizon: float) -> None:  # noqa: B027
        """Raise `InputError` if paths of this length cannot be computed."""

    def exact(self, cases: Sequence[Case], pricing: bool) -> dict[str, np.ndarray]:
        """The closed forms of cases with one rule: "pd", and where they are known "lgd" or, if `pricing`, "spread"."""
        firm = {key: np.array([case.firm[key] for case in cases]) for key in self.firm_keys}
        horizon = np.array([case.horizon for case in cases])
        return {"pd": self.model.default_probability(**firm, horizon=horizon, default=cases[0].rule)}

    def _changed(self, **attributes: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(attributes)
        return other
