from mcengine.estimators.registry import NAMES
from mcengine.models.registry import KINDS
from mcengine.rehearsals.jobs import jobs_for
from mcengine.studies import registry
from mcengine.studies.shared.loading import bundled


def test_every_model_estimator_and_bundled_scenario_is_rehearsed():
    """A model's parameters come from a bundled default_probability scenario, so a new model must be in one."""
    wanted = {f"paths of {kind}" for kind in KINDS} | {f"estimator {name}" for name in NAMES}
    assert (wanted | {f"scenario {name}" for name in bundled()}) - jobs_for(registry.KINDS).keys() == set()


def test_a_model_is_rehearsed_under_its_rules_and_every_way_of_sampling(monkeypatch):
    ran = []
    monkeypatch.setattr("mcengine.rehearsals.jobs.run", lambda scenario, **_: ran.append(scenario))
    jobs_for(["default_probability"])["paths of kou"]()
    assert {(*one["models"], *sorted(one["default"])) for one in ran} == {
        ("kou", "first_passage", "maturity", "monitored")
    }
    assert {one["sampling"] for one in ran} == {"plain", "antithetic", "sobol", "importance"}
