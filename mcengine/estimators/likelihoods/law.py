"""What a model's compiled law and the search exchange.

With K a day's discounted debt, the cover is x = ln(assets / K) and the price is c = equity / K. A law is a kernel
`law(stage, work, values, days)`, where `values` are its parameters in the order of its family.

With a payout, the cover counts only the assets that stay until maturity, as in `inversion`. Where a step has financing,
its opening comes in as one more day, and the link to it is not counted.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from mcengine.kernels.compile import routine
from mcengine.kernels.elementary import exp

# PREPARE derives what does not depend on the covers, and may move the bracket. PRICING fills PRICE, SLOPE and CURVE at
# the covers. WEIGHING fills DENSITY. Each returns whether it could.
PREPARE, PRICING, WEIGHING = range(3)

# The fidelity: the search prices every day, only those of a sketch, or those to seven digits. A law may save work on
# the last, in its density too. They are floats for the reason given at `variable`.
EXACT, SKETCHED, ROUGH = 0.0, 1.0, 2.0

# The rows of `work`, padded to whole vectors with copies of the last day. A return sits at the day on which it starts.
(
    LOG_PRICE,
    LOG_DEBT,  # ln(K / unit) + payout maturity; money is counted in the unit
    MATURITY,
    RATE,  # less the payout
    PAYOUT,
    PAYOUTS,  # until maturity, over the assets that stay
    STEP,
    BY_STEP,  # the returns' positions, ordered by their step
    CEILING,  # the cover if the debt were riskless
    COUNTED,  # 1 for each return, 0 for a link and in the padding
    LOW,  # the bracket of the cover
    HIGH,
    COVER,
    PRICE,
    SLOPE,  # of the price in the cover
    CURVE,
    MOVE,  # of log assets
    DENSITY,  # the log density of the move
    FIDELITY,  # in the first column
    KEPT,  # in the first column: all that WEIGHING may take from PREPARE, which on a sketch saw other days
    OWN,  # the first of the law's own rows
) = range(21)
INPUTS, OWN_ROWS = COUNTED + 1, 16

# numba compiles a routine anew for each integer constant that reaches it, even a counter's first value. This hides one.
variable: Any = np.intp


@routine
def add_payouts(work: ndarray, count: int) -> None:
    """Add to the prices the payouts until maturity, for a law under which nothing stops them."""
    for i in range(count if work[PAYOUT, 0] > 0.0 else 0):
        payouts = work[PAYOUTS, i] * exp(work[COVER, i])
        work[PRICE, i] += payouts
        work[SLOPE, i] += payouts
        work[CURVE, i] += payouts
