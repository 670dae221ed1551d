import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import mcengine
from mcengine.kernels.cache import _imported_files
from mcengine.kernels.locks import locked

CALLEE = "from mcengine.kernels.compile import inline\n@inline\ndef scale(x):\n    return {} * x\n"
CALLER = (
    "from mcengine.kernels.callee import scale\nfrom mcengine.kernels.compile import kernel\n"
    "@kernel\ndef scaled(x):\n    return scale(x)\n"
)
SCRIPT = "from mcengine.kernels.caller import scaled; print(scaled(1.0), sum(scaled.stats.cache_hits.values()))"


@pytest.fixture
def copy(tmp_path):
    source, kernels = Path(mcengine.__file__).parent, tmp_path / "mcengine/kernels"
    kernels.mkdir(parents=True)
    (tmp_path / "mcengine/__init__.py").touch()
    for name in ("__init__.py", "compile.py", "cache.py", "locks.py"):
        shutil.copy(source / "kernels" / name, kernels)
    shutil.copytree(source / "kernels/compiler", kernels / "compiler")
    (kernels / "caller.py").write_text(CALLER)
    (kernels / "callee.py").write_text(CALLEE.format(2))
    return tmp_path


def start(copy, cache, before="", **variables):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache), "PYTHONDONTWRITEBYTECODE": "1"} | variables
    command = [sys.executable, "-c", f"{before}\n{SCRIPT}"]
    return subprocess.Popen(command, cwd=copy, env=environment, text=True, stdout=subprocess.PIPE)


def value_and_hits(*arguments, **variables):
    return start(*arguments, **variables).communicate(timeout=150)[0].split()


def test_the_cache_is_used_until_a_callee_changes_or_it_is_damaged(copy):
    assert value_and_hits(copy, copy / "cache") == ["2.0", "0"]
    assert value_and_hits(copy, copy / "cache") == ["2.0", "1"]
    (copy / "mcengine/kernels/callee.py").write_text(CALLEE.format(3))
    assert value_and_hits(copy, copy / "cache") == ["3.0", "0"]
    for index in (copy / "cache").rglob("*.nbi"):
        index.write_bytes(b"torn")
    assert value_and_hits(copy, copy / "cache") == ["3.0", "0"]


def test_a_change_to_the_compiler_renames_every_folder():
    """Its shortcuts are imported only when something is compiled."""
    compiler = Path(mcengine.__file__).parent / "kernels/compiler"
    assert compiler / "shortcuts.py" in _imported_files(compiler / "linking.py")


def test_kernels_run_where_no_cache_can_be_written(copy):
    (copy / "file").touch()
    assert value_and_hits(copy, copy / "file/cache") == ["2.0", "0"]


@pytest.mark.parametrize("fault", ["ENOSYS", pytest.param("ENOLCK", marks=pytest.mark.slow)])
def test_kernels_are_cached_without_flock(copy, fault):
    pytest.importorskip("fcntl")
    no_flock = f"import errno, fcntl\ndef flock(*_): raise OSError(errno.{fault}, 'no locks')\nfcntl.flock = flock"
    assert value_and_hits(copy, copy / "cache", no_flock) == ["2.0", "0"]
    assert value_and_hits(copy, copy / "cache", no_flock) == ["2.0", "1"]


def test_a_lock_left_by_a_process_killed_elsewhere_is_broken(tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOLCK, "no locks")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    (tmp_path / "x.lock.held").write_text("1\nanother-host\n")
    with locked(str(tmp_path / "x.lock"), 0.2):
        assert "another-host" not in (tmp_path / "x.lock.held").read_text()
    assert not (tmp_path / "x.lock.held").exists()


@pytest.mark.parametrize(
    "change",
    [
        "del caching.CompileResultCacheImpl",
        pytest.param(
            "caching.FunctionCache.__init_subclass__ = classmethod(lambda cls: delattr(cls, '_impl_class'))",
            marks=pytest.mark.slow,
        ),
    ],
    ids=["a class has gone", "a hook is ignored"],
)
def test_the_cache_still_works_and_cannot_go_stale_when_numbas_private_classes_change(copy, change):
    changed = f"import numba\nfrom numba.core import caching\n{change}"
    assert value_and_hits(copy, copy / "cache", changed) == ["2.0", "0"]
    assert value_and_hits(copy, copy / "cache", changed) == ["2.0", "1"]
    for index in (copy / "cache").rglob("*.nbi"):
        index.write_bytes(b"torn")
    assert value_and_hits(copy, copy / "cache", changed) == ["2.0", "0"]
    (copy / "mcengine/kernels/callee.py").write_text(CALLEE.format(3))
    assert value_and_hits(copy, copy / "cache", changed) == ["3.0", "0"]


def test_kernels_compile_under_disable_jit_and_users_functions_do_not(copy):
    shutil.copy(Path(mcengine.__file__).parent / "kernels/elementary.py", copy / "mcengine/kernels")
    callee = "import numpy as np\nfrom mcengine.kernels.elementary import exp\n" + CALLEE.format(
        "np.ones(2).sum() * exp(0.0)"
    )
    (copy / "mcengine/kernels/callee.py").write_text(callee)
    at_end = "import atexit, numba\natexit.register(lambda: print(numba.njit(lambda: 0).__class__.__name__))"
    assert value_and_hits(copy, copy / "cache", at_end, NUMBA_DISABLE_JIT="1") == ["2.0", "0", "function"]


def test_one_process_compiles_while_the_others_wait(copy):
    """All three miss the cache before any may go on."""
    together = """
import os, time, mcengine.kernels.cache as cache
def meet():
    open(f"{os.getpid()}.here", "w").close()
    while sum(name.endswith(".here") for name in os.listdir()) < 3:
        time.sleep(0.01)
cache._announce_compiling = meet
"""
    started = [start(copy, copy / "cache", together) for _ in range(3)]
    found = sorted(one.communicate(timeout=150)[0].split() for one in started)
    assert found == [["2.0", "0"], ["2.0", "1"], ["2.0", "1"]]
