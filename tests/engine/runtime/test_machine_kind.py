import json

import numba
import pytest

from mcengine.engine.provenance import machine_kind

fresh_kind = machine_kind.__wrapped__


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("NUMBA_ENABLE_AVX", "0"),
        ("NPY_DISABLE_CPU_FEATURES", "X86_V4"),
        ("OPENBLAS_CORETYPE", "Nehalem"),
        ("GLIBC_TUNABLES", "glibc.cpu.hwcaps=-FMA"),
    ],
)
def test_a_switch_of_instructions_makes_another_kind(monkeypatch, name, value):
    plain = fresh_kind()
    monkeypatch.setenv(name, value)
    assert fresh_kind() != plain
    assert value in json.loads(fresh_kind())["cpu"]


@pytest.mark.parametrize("setting", ["CPU_NAME", "CPU_FEATURES"])
def test_the_kind_names_what_numba_compiles_for(monkeypatch, setting):
    monkeypatch.setattr(numba.config, setting, "chosen")
    assert f"NUMBA_{setting}=chosen" in json.loads(fresh_kind())["cpu"]


def test_settings_that_change_no_instruction_change_no_kind(monkeypatch):
    plain = fresh_kind()
    monkeypatch.setenv("GLIBC_TUNABLES", "glibc.malloc.arena_max=2")
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    assert fresh_kind() == plain
