"""Default times under an intensity that is constant between dates."""

import numpy as np

from mcengine.models.intensity.sampler import HazardClock


class PiecewiseClock(HazardClock):
    def events(self, horizon: float) -> float:
        return len(self._changes(horizon))

    def _times(self, times: np.ndarray) -> np.ndarray:
        return np.union1d(times, self._changes(times[-1]))

    def _changes(self, horizon: float) -> np.ndarray:
        dates = self.model.intensity.times
        return dates[dates < horizon]


SAMPLER = PiecewiseClock
