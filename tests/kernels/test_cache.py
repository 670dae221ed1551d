import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import mcengine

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
    for name in ("kernels/__init__.py", "kernels/compile.py", "kernels/cache.py"):
        shutil.copy(source / name, tmp_path / "mcengine" / name)
    (kernels / "caller.py").write_text(CALLER)
    (kernels / "callee.py").write_text(CALLEE.format(2))
    return tmp_path


def value_and_hits(copy, cache):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache), "PYTHONDONTWRITEBYTECODE": "1"}
    return subprocess.check_output([sys.executable, "-c", SCRIPT], cwd=copy, env=environment, text=True).split()


def test_the_cache_is_used_until_a_callee_changes_or_it_is_damaged(copy):
    assert value_and_hits(copy, copy / "cache") == ["2.0", "0"]
    assert value_and_hits(copy, copy / "cache") == ["2.0", "1"]
    (copy / "mcengine/kernels/callee.py").write_text(CALLEE.format(3))
    assert value_and_hits(copy, copy / "cache") == ["3.0", "0"]
    for index in (copy / "cache").rglob("*.nbi"):
        index.write_bytes(b"torn")
    assert value_and_hits(copy, copy / "cache") == ["3.0", "0"]


def test_kernels_run_where_no_cache_can_be_written(copy):
    (copy / "file").touch()
    assert value_and_hits(copy, copy / "file/cache") == ["2.0", "0"]
