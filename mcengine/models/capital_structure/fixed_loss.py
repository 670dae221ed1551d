"""GBM assets under a default rule of the model's own, with a loss that is known in advance."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from mcengine.models.assets.gbm.sampler import Brownian
from mcengine.models.recovery import spread_after_losses
from mcengine.simulation.sampler import Case


class FixedLoss(Brownian):
    """The study's spread is that of a zero-coupon claim whose recovery is paid at the horizon."""

    @property
    @abstractmethod
    def loss(self) -> float: ...

    @classmethod
    def pricing_model(cls, model: Any, rate: float) -> Any:
        return model._with(drift=rate)

    def certain_loss(self, case: Case) -> bool:
        return True

    def exact(self, cases: Sequence[Case], pricing: bool) -> dict[str, np.ndarray]:
        pd, horizon = super().exact(cases, pricing)["pd"], np.array([case.horizon for case in cases])
        with np.errstate(all="ignore"):
            spread = spread_after_losses(pd, (1 - self.loss) * pd, horizon)
        return {"pd": pd, "spread": spread} if pricing else {"pd": pd, "lgd": np.full(len(cases), self.loss)}
