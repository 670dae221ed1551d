"""Kernels that take the compiler's shortcuts, against the same functions in plain Python."""

import logging
import math
import sys

import numpy as np
import pytest
from numba.core import event
from numba.core.runtime import _nrt_python, rtsys

from mcengine.kernels.compile import kernel, routine
from mcengine.kernels.lanes import flattened


@pytest.fixture(autouse=True)
def no_fallback(caplog):
    """No test passes by falling back, unless it clears the log."""
    caplog.set_level(logging.DEBUG, "mcengine")
    yield
    assert not [record.exc_info for record in caplog.get_records("call") if record.exc_info]


def test_stand_ins_agree_with_python_and_compile_none_of_numbas_library():
    def work(table, row, x, y):
        table[row, -1] = 7
        table[np.uint64(0), np.uint8(1)] = table[-2, row]
        made = np.zeros((2, len(table)), np.int32), np.ones(3), np.full(2, y), np.empty((0, 4), np.bool_)
        return (min(x, y), max(x, y), min(y, x), max(3, y, 1), int(-y), int(row)), made

    ours, plain, compiled = np.arange(12.0).reshape(3, 4), np.arange(12.0).reshape(3, 4), kernel(work)
    with event.install_recorder("numba:compile") as recorder:
        found = compiled(ours, -1, math.nan, 2.5)
    assert {one.data["dispatcher"] for _, one in recorder.buffer} == {compiled}
    expected = work(plain, -1, math.nan, 2.5)
    np.testing.assert_equal((found, ours), (expected, plain))
    assert [array.dtype for array in found[1]] == [array.dtype for array in expected[1]]


def test_an_impossible_shape_is_refused():
    size = kernel(lambda rows, columns: np.empty((rows, columns)).size)
    for shape in ((-1, 2), (-1, -1), (2**40, 2**40)):
        with pytest.raises(ValueError, match="negative or too large"):
            size(*shape)


def test_only_a_function_that_owns_arrays_counts_references_and_none_leaks():
    first_of = routine(lambda table: table[0][0] + flattened(table)[-1])
    doubled = routine(lambda table: flattened(np.full((2, 2), 2 * first_of(table))))
    total = routine(lambda table: doubled(table)[3])
    borrower = kernel(lambda table: first_of(table) + table[1:][0, 0])
    callers = borrower, kernel(lambda table: total(table)), kernel(lambda table: doubled(table)[0])
    table = np.arange(1.0, 7).reshape(2, 3)
    assert [call(table) for call in callers] == [11, 14, 14]
    assert "@NRT_adapt_ndarray" not in borrower.inspect_llvm(borrower.signatures[0])
    was_counting = _nrt_python.memsys_stats_enabled()
    _nrt_python.memsys_enable_stats()
    try:
        before, references = rtsys.get_allocation_stats(), sys.getrefcount(table)
        for call in callers:
            call(table)
        after = rtsys.get_allocation_stats()
    finally:
        if not was_counting:
            _nrt_python.memsys_disable_stats()
    assert after.mi_alloc - before.mi_alloc == after.mi_free - before.mi_free > 0
    assert sys.getrefcount(table) == references


def test_kernels_keep_their_parts_if_the_shortcuts_fail(monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "mcengine.kernels.compiler.shortcuts", None)
    double = routine(lambda x: 2 * x)
    assert kernel(lambda x: double(x) + 1)(3) == 7
    assert not double.signatures
    assert "slower way" in caplog.text
    caplog.clear()
