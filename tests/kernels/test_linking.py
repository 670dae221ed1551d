import gc
import re

import numba
import numpy as np
import pytest
from numba.core import event

from mcengine.kernels.compile import inline, kernel, routine, separate


def compiled_during(work):
    with event.install_recorder("numba:compile") as recorder:
        work()
    started = (one.data["dispatcher"].py_func for _, one in recorder.buffer if one.is_start)
    return [function.__name__ for function in started if function.__module__ == __name__]


def test_a_kernel_calls_its_own_copy_of_a_routine():
    """Were the copy weak, a process that had loaded another kernel first would call other machine code."""

    def factorial(count):
        return 1.0 if count < 2 else np.sort(np.arange(1.0, count + 1)).prod() + 0 * np.median(np.arange(count))

    factorial.__module__ = "mcengine.test"
    callee = routine(factorial)
    caller = routine(lambda count: callee(count) + callee(count + 1))
    assert caller(4) == 24 + 120
    copies = re.findall(r"^define (\w+).*@_ZN8mcengine4test", caller.inspect_llvm(caller.signatures[0]), re.MULTILINE)
    assert copies == ["internal"]


def test_a_routine_gets_machine_code_only_when_python_or_a_users_function_calls_it():
    square = routine(lambda x: x * x)
    assert kernel(lambda x: square(x) + 1.0)(3.0) == 10.0
    assert not square.signatures
    assert numba.njit(lambda x: square(x) - 1.0)(3.0) == 8.0
    assert square(4) == 16


def test_a_separate_routine_is_not_inlined():
    def halved(x):
        return x / 2

    halved.__module__ = "mcengine.test"
    callee = separate(halved)
    caller = kernel(lambda x: callee(x) + 1)
    assert caller(3.0) == 2.5
    assert re.search(r"call .*@_ZN8mcengine4test", caller.inspect_llvm(caller.signatures[0]))


def test_constant_arguments_share_one_compilation():
    @inline
    def scaled(x, factor):
        return factor * x

    @kernel
    def total(x):
        return scaled(x, 1) + scaled(x, 2) + scaled(x, 3)

    assert compiled_during(lambda: total(1.0)) == ["total", "scaled"]
    assert total(1.5) == 9.0


def test_a_constant_that_decides_a_type_is_kept():
    pick = inline(lambda pair, index: pair[index])
    assert kernel(lambda values: pick((2.0, values), 1)[0] * pick((2.0, values), 0))(np.full(1, 3.0)) == 6.0


def test_kernels_compile_in_numbas_own_way_if_parts_fail(monkeypatch):
    monkeypatch.setattr("numba.core.compiler.CompileResult._replace", None)
    double = routine(lambda x: 2 * x)
    assert kernel(lambda x: double(x) + 1)(3) == 7
    assert double.signatures


def test_a_mistake_is_raised_and_the_collector_runs_again():
    wrong = routine(lambda x: x.no_such_attribute)
    with pytest.raises(numba.TypingError, match="no_such_attribute"):
        kernel(lambda x: wrong(x) + 1)(1.0)
    assert gc.isenabled()
