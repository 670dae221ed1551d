import pickle

import numpy as np
import pytest

from mcengine.studies.calibration.shares import BlockShares, Share, own_share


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


@pytest.mark.parametrize(("every", "window"), [(21, 252), (250, 20)])
def test_a_task_carries_each_row_once_and_each_block_gets_its_own_windows(every, window):
    start = np.arange(0, 100 * every, every)
    inputs = {"equity": np.arange(start[-1] + window, dtype=float)}
    inputs["rate"] = np.broadcast_to(0.03, len(inputs["equity"]))
    shares = BlockShares(inputs, start, start + window, 3)
    sent = pickle.dumps([shares({"fit": slice(first, min(first + 3, 100))}) for first in range(0, 100, 3)])
    assert len(sent) < 8 * 100 * min(every, window) + 12_000  # a block's own rows would come to 80 kB in the first
    found = [
        (share.inputs["equity"][low:high].tolist(), set(share.inputs["rate"]))
        for share in (own_share(*given) for given in pickle.loads(sent))
        for low, high in zip(share.start, share.stop, strict=True)
    ]
    assert found == [(list(range(first, first + window)), {0.03}) for first in start]
