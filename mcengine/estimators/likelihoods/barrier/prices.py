"""The equity of many paths under a barrier, by the compiled law. The model's own formula is ten times slower."""

from typing import Any

import numpy as np
from numpy import ndarray

from mcengine.estimators.inversion import discounted_debt
from mcengine.estimators.likelihoods import law as w
from mcengine.estimators.likelihoods.barrier.law import barrier_law
from mcengine.estimators.likelihoods.search.calling import call_law, handle_of
from mcengine.kernels.compile import kernel
from mcengine.kernels.lanes import padded, workspace

# Over the assets. It stands for no debt, and for no barrier.
_NEGLIGIBLE = 1e-30


def barrier_equity(
    assets: ndarray, debt: ndarray, maturity: ndarray, rate: ndarray, volatility: float, payout: float, barrier: Any
) -> ndarray:
    """For assets over (path, day) that lie above the barrier, or are NaN. The debt's terms are over the days."""
    days, least = len(debt), _NEGLIGIBLE * np.fmax.reduce(assets[:, 0])
    owed, work = np.maximum(discounted_debt(debt, rate, maturity), least), workspace(w.OWN + w.OWN_ROWS, days)
    staying = owed * np.exp(payout * maturity)
    # Money is counted in each day's barrier.
    terms = {w.LOG_DEBT: np.log(staying / np.maximum(barrier, least)), w.MATURITY: maturity, w.RATE: rate - payout}
    for row, values in terms.items():
        work[row, :days], work[row, days:] = values, values[-1]
    work[w.PAYOUT] = payout
    prices = np.log(assets / staying)
    _price_paths(handle_of(barrier_law), work, np.array([0.0, volatility, 1.0]), prices)
    return np.where(np.isnan(assets), np.nan, prices * owed)


@kernel
def _price_paths(law: Any, work: ndarray, values: ndarray, covers: ndarray) -> None:
    """Turn each path's covers into prices."""
    days = covers.shape[1]
    call_law(law, w.PREPARE, work, values, days)
    for path in range(len(covers)):
        for i in range(padded(days)):
            work[w.COVER, i] = covers[path, min(i, days - 1)]
        call_law(law, w.PRICING, work, values, days)
        for i in range(days):
            covers[path, i] = work[w.PRICE, i]
