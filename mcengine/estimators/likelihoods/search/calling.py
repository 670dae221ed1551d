"""How the search calls a law without being compiled anew for it, so that one cached search serves every law.

It jumps to the law's machine code, which takes numba's private API. Where that has changed, it is given a C callback
that wraps the law. The numbers are the same to rounding, but each process spends seconds on compiling the callback.
"""

import logging
from functools import cache
from typing import Any

import numba
import numpy as np
from numba import extending, types
from numpy import ndarray

from mcengine.kernels.compile import kernel
from mcengine.kernels.elementary import intrinsic

_SIGNATURE = types.boolean(types.int64, types.float64[:, ::1], types.float64[::1], types.int64)
_log = logging.getLogger("mcengine")


@cache
def handle_of(law: Any) -> Any:
    """What `call_law` takes for this law, in this process."""
    law.compile(_SIGNATURE.args)
    try:
        _try_jump(0, np.empty((0, 0)), np.empty(0))
        return _address_of(law)
    except Exception:
        _log.debug("%s is called through a C callback.", law.__name__, exc_info=True)
        return numba.cfunc(_SIGNATURE)(lambda stage, work, values, days: law(stage, work, values, days))


def call_law(handle: Any, stage: int, work: ndarray, values: ndarray, days: int) -> bool:
    """Run a stage of a law. Only kernels can."""
    raise NotImplementedError


@extending.overload(call_law, strict=False)  # a lambda cannot repeat the annotations
def _compile_call(handle: Any, stage: Any, work: Any, values: Any, days: Any) -> Any:
    if isinstance(handle, types.Integer):
        return lambda handle, stage, work, values, days: _jump(handle, stage, work, values, days)
    return lambda handle, stage, work, values, days: handle(stage, work, values, days)


def _address_of(law: Any) -> int:
    compiled = law.overloads[_SIGNATURE.args]
    if address := compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name):
        return address
    raise LookupError(f"{law.__name__} has no machine code under its name.")


@intrinsic
def _jump(typing: Any, address: Any, stage: Any, work: Any, values: Any, days: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result, arguments = _SIGNATURE.return_type, _SIGNATURE.args
        law = builder.inttoptr(args[0], context.call_conv.get_function_type(result, arguments).as_pointer())
        status, able = context.call_conv.call_function(builder, law, result, arguments, args[1:])
        with builder.if_then(status.is_error, likely=False):
            context.call_conv.return_status_propagate(builder, status)
        return able

    return types.boolean(types.int64, *_SIGNATURE.args), generate


@kernel
def _try_jump(address: int, work: ndarray, values: ndarray) -> bool:
    """Given no address, it only shows that a jump compiles."""
    return address != 0 and _jump(address, address, work, values, address)
