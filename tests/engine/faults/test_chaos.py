"""Whatever dies, a study ends with the bytes of an undisturbed run."""

import random

import pytest

from mcengine.engine.workshop import Workshop
from mcengine.studies.registry import KINDS, study_from
from tests.engine.faults.chaos import PLACES, Chaos

QUICK = {
    "estimator_bias": [("kill a worker", "scheduler"), ("kill the scheduler", None), ("damage a file", None)],
    "calibration": [("kill all workers", "workers"), ("kill the client", None), ("damage a file", None)],
    "portfolio": [("press Ctrl-C", "threads"), ("kill the client", "workers"), ("damage a file", None)],
}
"""Between them these meet each kind of fault. The long test has every fault in every kind of study."""
KILLS_OF_EACH_KIND = 30


@pytest.mark.parametrize("kind", QUICK)
def test_a_few_faults(kind, processes, undisturbed):
    chaos = Chaos(processes, *undisturbed(kind), random.Random(kind))
    for fault, place in QUICK[kind]:
        chaos.strike(fault, place)
    chaos.finish()
    assert set(chaos.struck) >= {fault for fault, _ in QUICK[kind]}


def test_the_calibration_is_large_enough_to_be_made_in_tiles(undisturbed):
    scenario, files = undisturbed("calibration")
    study = study_from(scenario)
    with study.delegating(workshop := Workshop()):
        assert study.workshop is workshop
    assert "pd/c.0.1.0" in files


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_many_random_faults(kind, processes, undisturbed, capsys):
    chance = random.Random(f"long {kind}")
    chaos = Chaos(processes, *undisturbed(kind), chance)
    while sum(count for fault, count in chaos.struck.items() if fault.startswith("kill")) < KILLS_OF_EACH_KIND:
        for fault in chance.sample(sorted(PLACES), len(PLACES)):
            chaos.strike(fault)
    chaos.finish()
    assert set(chaos.struck) == set(PLACES)
    with capsys.disabled():
        print(f"\n{kind}: {dict(chaos.struck)}; {chaos.stores_compared} finished stores, all identical")
