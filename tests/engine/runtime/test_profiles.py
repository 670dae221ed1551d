import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from distributed.cli import dask_scheduler, dask_worker
from typer.main import get_command

import mcengine as mc
from mcengine.cli import app
from mcengine.engine.runtime.placement import Placement
from mcengine.engine.runtime.profiles import KINDS, read_profile
from mcengine.errors import InputError
from tests.engine.toy import Squares

ROOT = Path(__file__).parents[3]
SLURM = 'kind = "slurm"\njobs = 2\ncores = 4\nmemory = "8GB"\n'


def test_there_is_a_valid_profile_of_each_kind():
    assert {read_profile(file).kind for file in (ROOT / "cluster").glob("*.toml")} == set(KINDS)


def test_the_manual_names_every_key():
    manual = (ROOT / "docs/clusters.md").read_text()
    assert {key for schema in KINDS.values() for key in schema.model_fields if f"`{key}`" not in manual} == set()


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("", "kind is missing"),
        ("kind = [1]", "not a kind of cluster"),
        ('kind = "SLURM"', "Did you mean 'slurm'"),
        ('kind = "local"\nworker = 2', "Did you mean 'workers'"),
        ('kind = "local"\nworkers = 0', "workers = 0"),
        ('kind = "local"\nworkers = 2\nminimum_workers = 3', "minimum_workers = 3 is more than"),
        ('kind = "local"\ntls = {cert = "a"}', "tls.ca_file is missing"),
        ('kind = "local"\ntls = {ca_file = "a", cert = "a", key = "a"}', "tls.ca_file: there is no file"),
        ('kind = "local"\ntls = {ca_file = "p.toml", cert = "p.toml", key = "p.toml"}', "TLS files cannot be used"),
        ('kind = "scheduler"\naddress = "s.json"\ntls = true', "its own CA"),
        ('kind = "slurm"', "jobs is missing.*the profile"),
        (SLURM.replace("8GB", "lots"), "an amount such as"),
        (SLURM.replace("8GB", "8"), "for a whole job"),
        (SLURM + "processes = 3", "must divide cores = 4"),
        (SLURM + 'queue = "a\\nb"', "one line"),
        (SLURM + 'log_directory = "my logs"', "has a space"),
        (SLURM + 'interface = "absent0"', "interface = 'absent0'"),
        (SLURM + 'host = "0.0.0.0"', "every interface"),
        (SLURM, "needs the command sbatch"),
    ],
)
def test_a_bad_profile_is_refused_and_no_store_is_made(tmp_path, monkeypatch, text, named):
    pytest.importorskip("dask_jobqueue")
    monkeypatch.setenv("PATH", str(tmp_path))
    (tmp_path / "p.toml").write_text(text)
    with pytest.raises(InputError, match=named):
        mc.run("estimator-bias", tmp_path / "x.zarr", cluster=tmp_path / "p.toml")
    assert not (tmp_path / "x.zarr").exists()


@pytest.mark.parametrize(
    ("keys", "inputs", "shape"),
    [
        ("cores = 4", {"equity": ""}, (1, 4)),
        ("cores = 64", {}, (8, 8)),
        ("cores = 28", {}, (4, 7)),
        ("cores = 64", {"estimators.mine": ""}, (64, 1)),
        ("cores = 64\nprocesses = 2", {"models.mine": ""}, (2, 32)),
    ],
)
def test_jobs_run_few_workers_of_many_threads_unless_blocks_run_users_python(
    tmp_path, monkeypatch, keys, inputs, shape
):
    monkeypatch.setattr("mcengine.engine.runtime.profiles.batch_workers", lambda system: system.size)
    (tmp_path / "p.toml").write_text(f'kind = "slurm"\njobs = 2\nmemory = "64GB"\n{keys}')
    size = Placement(cluster=tmp_path / "p.toml").executor(Squares(input_checksums=inputs))
    assert (size.workers_each, size.threads_each) == shape


def test_a_users_estimator_gets_a_process_for_each_core(tmp_path, monkeypatch):
    def submit(system):
        raise InputError(f"{system.size.workers_each} workers")

    def constant(equity):
        return {"volatility": 0.2}

    monkeypatch.setattr("mcengine.engine.runtime.profiles.batch_workers", submit)
    (tmp_path / "p.toml").write_text(SLURM)
    scenario = tomllib.loads((ROOT / "scenarios/estimator-bias.toml").read_text())
    for estimators, workers in [(["kmv"], 1), ([constant], 4)]:
        with pytest.raises(InputError, match=f"^{workers} workers"):
            mc.run(scenario | {"estimators": estimators}, cluster=tmp_path / "p.toml")


def test_only_one_place_may_be_given():
    with pytest.raises(InputError, match="threads and workers each say where"):
        mc.run("estimator-bias", threads=1, workers=1)
    with pytest.raises(InputError, match="workers = True"):
        mc.run("estimator-bias", workers=True)


@pytest.mark.skipif(sys.platform == "win32", reason="this needs bash")
@pytest.mark.parametrize("script", ["hosts.sh", "mpi.sh"])
def test_the_scripts_parse(script):
    assert subprocess.run(["bash", "-n", ROOT / "cluster" / script]).returncode == 0


def test_the_kubernetes_commands_are_ones_that_the_programs_take():
    objects = list(pytest.importorskip("yaml").safe_load_all((ROOT / "cluster/kubernetes.yaml").read_text()))
    pods = [one["spec"]["template"]["spec"] for one in objects if one["kind"] in ("Deployment", "Job")]
    programs = {"scheduler": dask_scheduler.main, "worker": dask_worker.main, "run": get_command(app).commands["run"]}
    service = next(one for one in objects if one["kind"] == "Service")
    for pod in pods:
        (container,) = pod["containers"]
        _, name, *arguments = container["command"]
        programs.pop(name).make_context(name, list(arguments))
        assert {mount["name"] for mount in container["volumeMounts"]} == {volume["name"] for volume in pod["volumes"]}
        for address in re.findall(r"tls://\S+", " ".join(arguments)):
            assert address == f"tls://{service['metadata']['name']}:{service['spec']['ports'][0]['port']}"
    assert programs == {}
