"""GBM assets, compared with the default threshold at each payment date."""

from collections.abc import Iterator, Sequence

import numpy as np

from mcengine.kernels.draws import Draws
from mcengine.models.capital_structure.fixed_loss import FixedLoss
from mcengine.simulation.date_mixture import DateMixture
from mcengine.simulation.sampler import Case, Dates, Experiment, Outcome


class PaymentDates(FixedLoss):
    firm_keys = ("asset", "debt", "rate")
    readout_keys = ("debt", "rate")
    loss = np.nan
    """The model does not say how creditors of different dates share the assets."""

    def events(self, horizon: float) -> float:
        return 1 + len(self.model.coupons or ())

    def certain(self, case: Case) -> bool:
        return not len(self.model._payments(case.firm["asset"], case.firm["debt"], case.horizon).times)

    def unused_settings(self, rate: float | None) -> Iterator[str]:
        if not self.model.short_debt and self.model.short_horizon != type(self.model).short_horizon:
            yield f"short_horizon = {self.model.short_horizon:g} has no effect without short_debt."

    def experiment(self, cases: Sequence[Case], dates: Dates, tilt: bool) -> Experiment:
        solved = [self.model._thresholds(c.firm["asset"], c.firm["debt"], c.horizon, c.firm["rate"]) for c in cases]
        times = np.unique(np.concatenate([dates.times, *(payments.times for payments, _ in solved)]))
        levels = np.full((len(cases), len(times) - 1), -np.inf)
        for row, (payments, thresholds) in zip(levels, solved, strict=True):
            row[np.searchsorted(times[1:], payments.times)] = thresholds
        variance = self.volatility**2 * times[1:]
        mixture = DateMixture.towards(levels[0], self.log_drift * times[1:], variance) if tilt else None

        def outcome(draws: Draws) -> Outcome:
            walk, weight = self.walk(draws, times).log_asset, np.ones(draws.width)
            if mixture:
                date, strength = mixture.pick(draws)
                walk -= strength * np.minimum(variance[:, None], variance[date])
                weight = np.exp(mixture.log_weight(walk) - mixture.log_scale)
            defaulted = np.array([(walk <= level[:, None]).any(axis=0) for level in levels])
            return Outcome(np.where(defaulted, weight, 0.0), np.full(defaulted.shape, self.loss))

        return Experiment(outcome, mixture.log_scale if mixture else 0.0)


SAMPLER = PaymentDates
