import re

import numpy as np

from mcengine.kernels.compile import routine


def test_a_kernel_calls_its_own_copy_of_a_routine():
    """Were the copy weak, a process that had just compiled the routine would call other machine code."""

    def factorial(count):
        return 1.0 if count < 2 else np.sort(np.arange(1.0, count + 1)).prod() + 0 * np.median(np.arange(count))

    factorial.__module__ = "mcengine.test"
    callee = routine(factorial)
    caller = routine(lambda count: callee(count) + callee(count + 1))
    assert caller(4) == 24 + 120
    copies = re.findall(r"^define (\w+).*@_ZN8mcengine4test", caller.inspect_llvm(caller.signatures[0]), re.MULTILINE)
    assert copies == ["internal"]
