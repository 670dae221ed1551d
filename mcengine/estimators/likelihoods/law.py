"""What a model's compiled law and the search exchange.

With K a day's discounted debt, the cover is x = ln(assets / K) and the price is c = equity / K. A law is a kernel
`law(stage, work, values, days)`, where `values` are its parameters in the order of its family. The search reaches it
through its address, so that the search is compiled once and still cached.

With a payout, the cover counts only the assets that stay until maturity, as in `inversion`. Where a step has financing,
its opening comes in as one more day, and the link to it is not counted.
"""

from typing import Any

from numba import types
from numpy import ndarray

from mcengine.kernels.compile import routine
from mcengine.kernels.elementary import exp, intrinsic

# PREPARE derives what does not depend on the covers, and may move the bracket. PRICING fills PRICE, SLOPE and CURVE at
# the covers. WEIGHING fills DENSITY. Each returns whether it could.
PREPARE, PRICING, WEIGHING = range(3)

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
    OWN,  # the first of the law's own rows
) = range(19)
INPUTS, OWN_ROWS = COUNTED + 1, 16

_SIGNATURE = types.boolean(types.int64, types.float64[:, ::1], types.float64[::1], types.int64)


@routine
def add_payouts(work: ndarray, count: int) -> None:
    """Add to the prices the payouts until maturity, for a law under which nothing stops them."""
    for i in range(count if work[PAYOUT, 0] > 0.0 else 0):
        payouts = work[PAYOUTS, i] * exp(work[COVER, i])
        work[PRICE, i] += payouts
        work[SLOPE, i] += payouts
        work[CURVE, i] += payouts


def address_of(law: Any) -> int:
    """Where the law's machine code lies in this process."""
    law.compile(_SIGNATURE.args)
    compiled = law.overloads[_SIGNATURE.args]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


@intrinsic
def call_law(typing: Any, address: Any, stage: Any, work: Any, values: Any, days: Any) -> Any:
    """Run a stage of the law at this address."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result, arguments = _SIGNATURE.return_type, _SIGNATURE.args
        law = builder.inttoptr(args[0], context.call_conv.get_function_type(result, arguments).as_pointer())
        status, able = context.call_conv.call_function(builder, law, result, arguments, args[1:])
        with builder.if_then(status.is_error, likely=False):
            context.call_conv.return_status_propagate(builder, status)
        return able

    return types.boolean(types.int64, *_SIGNATURE.args), generate
