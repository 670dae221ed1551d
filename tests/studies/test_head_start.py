import contextlib

import pytest

from mcengine.engine.runtime.placement import Placement
from mcengine.kernels.compile import kernel
from mcengine.studies import head_start as module
from mcengine.studies.registry import study_from


def kernel_never_cached(folder, monkeypatch):
    def double(x):
        return 2 * x

    monkeypatch.setenv("NUMBA_CACHE_DIR", str(folder))
    double.__module__ = "mcengine.test"
    return kernel(double)


@pytest.fixture
def started(monkeypatch):
    seen = []
    monkeypatch.setattr(module, "CPU_COUNT", 8)
    monkeypatch.setattr(module, "Compilers", lambda *asked, **_: seen.append(asked) or contextlib.nullcontext())
    return seen


def test_processes_start_once_and_only_when_a_kernel_is_missing(started, tmp_path, monkeypatch):
    study, double = study_from("misspecification"), kernel_never_cached(tmp_path, monkeypatch)
    with module.head_start(study.scenario, Placement(threads=3).executor()):
        assert started == []
        assert (double(1), double(1.5)) == (2, 3.0)
    estimators, models = ["mle_merton_jump", "mle_cev", "mle"], ["merton_jump", "cev", "gbm"]
    assert started == [(2, {"estimators": estimators, "models": models, "settings": None})]


@pytest.mark.parametrize(("estimators", "threads"), [(["kmv", "mle_kou"], 1), (["kmv", "mle"], 4)])
def test_none_start_on_one_thread_or_for_one_kernel(started, tmp_path, monkeypatch, estimators, threads):
    with module.head_start({"study": "calibration", "estimators": estimators}, Placement(threads=threads).executor()):
        assert kernel_never_cached(tmp_path, monkeypatch)(1) == 2
    assert started == []
