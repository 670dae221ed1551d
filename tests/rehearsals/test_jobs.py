from mcengine.estimators.registry import NAMES
from mcengine.models.registry import KINDS
from mcengine.rehearsals.jobs import jobs_for
from mcengine.studies import registry
from mcengine.studies.shared.loading import bundled


def test_every_model_estimator_and_bundled_scenario_is_rehearsed():
    """A model's parameters come from a bundled default_probability scenario, so a new model must be in one."""
    wanted = {f"paths of {kind}" for kind in KINDS} | {f"estimator {name}" for name in NAMES}
    assert (wanted | {f"scenario {name}" for name in bundled()}) - jobs_for(registry.KINDS).keys() == set()
