import pickle

import numpy as np

from mcengine.studies.calibration.blocks import Share


def test_a_share_travels_small_and_arrives_with_every_bit():
    steps = np.repeat([1.5, np.nan, 0.0, -0.0], 2500)
    inputs = {
        "equity": np.arange(10_000.0),
        "debt": steps,
        "rate": np.full(10_000, 0.03),
        "group": np.arange(10_000) // 99,
    }
    sent = pickle.dumps(Share(inputs, np.array([0]), np.array([10_000])))
    assert len(sent) < 1.1 * inputs["equity"].nbytes
    arrived = pickle.loads(sent).inputs
    assert {name: values.tobytes() for name, values in arrived.items()} == {n: v.tobytes() for n, v in inputs.items()}
