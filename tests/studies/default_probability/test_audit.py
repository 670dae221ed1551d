"""Intervals cover, and no result is far off without a warning, on random firms with exact answers."""

import pytest

from tests.studies.default_probability.audit import audit, families_table, table


def test_a_slice_of_the_audit():
    found = table(audit(seed=3, rounds=1), "figure")
    assert found.covered["pd"] >= 0.92
    assert found.worst.max() < 5
    assert found.excused.max() <= 0.02


@pytest.mark.slow
def test_every_family_covers():
    found = families_table(audit(seed=3, rounds=14))
    assert found.cases["pd"] == 1680
    assert found.covered.min() >= 0.92
    assert found.worst.max() < 5
    assert found.excused.max() <= 0.02
