"""`mcengine compile`."""

import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

import mcengine
from mcengine.cli import app
from mcengine.studies.registry import KINDS
from mcengine.studies.shared import compilers
from mcengine.studies.shared.loading import bundled

ONE_MODEL = {"models": ["constant_intensity"], "settings": {}}


def compiled_by(code):
    """The kernels that a new process has to compile."""
    program = f"""
import warnings, numpy as np, mcengine as mc
from numba.core import event
from mcengine.studies.shared.compilers import is_kernel
warnings.simplefilter("ignore")
with event.install_recorder("numba:compile") as seen:
    exec({code!r})
print(*{{one.data["dispatcher"].__name__ for _, one in seen.buffer if is_kernel(one.data["dispatcher"])}})
"""
    return subprocess.run([sys.executable, "-c", program], check=True, stdout=subprocess.PIPE, text=True).stdout.split()


def invoke(*arguments):
    return CliRunner().invoke(app, ["compile", *map(str, arguments)], catch_exceptions=False).output


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def instead(monkeypatch):
    """Has the command's processes do other jobs, and lists what it asked for."""

    def replace(jobs):
        real, asked = compilers.Compilers, []
        monkeypatch.setattr(compilers, "Compilers", lambda count, request: asked.append(request) or real(count, jobs))
        return asked

    return replace


def test_a_run_after_it_compiles_nothing(cache, instead, tmp_path):
    (tmp_path / "mine.toml").write_text('study = "calibration"')
    asked = instead(ONE_MODEL)
    printed = invoke("estimator-bias", "fat-tails", "default_probability", tmp_path / "mine.toml", "--processes", 1)
    assert asked == [{"studies": ["estimator_bias", "default_probability", "calibration"]}]
    assert f"{len(list(cache.rglob('*.nbc')))} kernels in" in printed
    assert str(cache) in printed
    assert "another kind of CPU compiles its own" in printed
    scenario = {"study": "default_probability", "paths": 999, "models": {"constant_intensity": {"intensity": 0.3}}}
    assert compiled_by(f"mc.run({scenario})") == []


@pytest.mark.slow
def test_a_failed_rehearsal_is_an_error(instead):
    instead({"estimators": ["no such estimator"]})
    with pytest.raises(mcengine.RunError, match="The small run for estimator no such estimator failed"):
        invoke("--processes", 1)


def test_a_misspelt_study_is_refused():
    with pytest.raises(mcengine.InputError, match=r"not a kind of study, a bundled scenario or a file.*portfolio"):
        invoke("portfolo")


def test_a_cache_that_cannot_be_written_is_refused(cache):
    cache.touch()
    with pytest.raises(mcengine.InputError, match=r"cannot be written.*NUMBA_CACHE_DIR"):
        invoke()


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_no_bundled_scenario_compiles_after_its_kind(cache, kind):
    invoke(kind)
    names = [name for name, file in bundled().items() if f'study = "{kind}"' in file.read_text(encoding="utf-8")]
    assert compiled_by(f"for name in {names}: mc.run(name)") == []


@pytest.mark.slow
def test_with_no_study_every_kernel_is_compiled(cache):
    invoke()
    package, declared = Path(mcengine.__file__).parent, set()
    for file in package.rglob("*.py"):
        module = ".".join(file.relative_to(package.parent).with_suffix("").parts)
        parts = file.read_text(encoding="utf-8").split("\n@kernel\ndef ")[1:]
        declared |= {(module, part.partition("(")[0]) for part in parts}
    kept = {(file.parent.name.split("-")[0], file.name.split("-")[0].split(".")[1]) for file in cache.rglob("*.nbc")}
    assert declared - kept == set()
    calls = """
from mcengine.estimators.registry import NAMES
equity = 9 * np.exp(np.random.default_rng(1).normal(0, 0.02, (3, 400)).cumsum(axis=1))
for name in set(NAMES) - {"mle_duan_wang"}:
    mc.fit(equity[0, ::2], [10, 11] * 100, 0, estimator=name)
    mc.fit(np.asfortranarray(equity), 5, 0.02, 2, estimator=name, horizon=[1])
mc.fit_snapshot([3, 4], 0.5, 10, 0.01)
kou = mc.Kou(drift=0, volatility=[0.1, 0.2], jump_rate=1, up_probability=0.5, up_decay=9, down_decay=9)
kou.default_probability(100, 60, 2, default="first_passage")
mc.CEV(drift=0, volatility=0.3, elasticity=0).default_probability(100, [50, 60], 3, default="first_passage")
mc.simulate(mc.QGaussian(q=1.2, beta=20), 1, paths=10).compute()
mc.default_count_distribution(0.02, 0.1, 50)
"""
    assert compiled_by(calls) == []
