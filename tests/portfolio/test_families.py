import numpy as np

from mcengine.portfolio.losses.families import Families
from mcengine.portfolio.losses.tiles import Moves


def test_moves_spread_as_in_a_table_of_every_state():
    rng, firms, width, last_default, unmoved = np.random.default_rng(0), 40, 64, 2, 9
    order, parent = rng.permutation(firms), np.full(firms, -1)
    for place in range(10, 30):
        parent[order[place]] = order[rng.integers(5, place)]
    absent = np.isin(np.arange(firms), order[[0, 29]])
    own = np.where(rng.random((firms, width)) < 0.2, rng.integers(0, 6, (firms, width)), unmoved)
    expected = own.copy()
    for firm in order[10:30]:
        theirs = expected[parent[firm]]
        expected[firm] = np.where(theirs <= last_default, np.minimum(theirs, own[firm]), own[firm])
    expected[absent] = unmoved
    firm, lane = np.nonzero(own != unmoved)
    batches = [Moves(*part.copy()) for part in np.array_split(np.array([lane, firm, own[firm, lane]], "i4"), 3, axis=1)]
    lane, firm, state = np.hstack(list(Families(parent, absent).spread(batches, width, last_default)))
    assert len(state) == (expected != unmoved).sum()
    assert (expected[firm, lane] == state).all()
    assert len(set(zip(firm, lane, strict=True))) == len(state)
