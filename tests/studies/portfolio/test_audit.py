"""The audit of errors: random books with exact answers. `pytest -m slow -s` on this file prints the manual's table."""

import numpy as np
import pandas as pd
import pytest

from tests.studies.portfolio.books import run
from tests.studies.portfolio.exact_books import FAMILIES, figures_of

LEVELS = {"plain": [0.99, 0.999, 0.9997], "importance": [0.999, 0.9997, 0.99999]}
EXCUSES = ("too far out", "have any loss", "contradicts")
BOOKS = {"lumpy": 100, "sectored": 60, "t_copula": 100, "migration": 60, "structural": 120}


def audited(family, number):
    """A row for each sampling and figure of one book."""
    rng = np.random.default_rng([list(FAMILIES).index(family), number])
    book = FAMILIES[family](rng)
    law, keys, place = book.law(), book.keys(), rng.integers(3)
    for sampling, levels in LEVELS.items():
        asked = {"contributions": ["shortfall", "expected_loss"], "exact_distribution": False, "levels": levels[place]}
        result = run(**keys, **asked, sampling=sampling, seed=number).isel(stress=0, level=0, firm=0)
        warned = any(words in warning for warning in result.attrs["warnings"] for words in EXCUSES)
        for name, exact in figures_of(law, levels[place]).items():
            value, error = result[name].item(), result[f"{name}_se"].item()
            # The quadrature is good to about this, and a sure figure has no error.
            errors = (value - exact) / max(error, 1e-5 * abs(exact), 1e-7)
            yield family, sampling, number, name, value, error, exact, errors, warned


def audit(families, numbers):
    rows = [row for family in families for number in numbers for row in audited(family, number)]
    columns = ["family", "sampling", "book", "figure", "value", "error", "exact", "errors", "warned"]
    return pd.DataFrame(rows, columns=columns).assign(covers=lambda rows: rows.errors.abs() <= 1.96)


def table(rows):
    by = ["family", "sampling"]
    found = rows.pivot_table("covers", by, "figure").assign(all=rows.groupby(by).covers.mean())
    worst = rows[~rows.warned].assign(errors=rows.errors.abs()).groupby(by).errors.max()
    return found.assign(worst=worst, warned=rows.groupby(by).warned.mean())


def test_the_exact_law_agrees_with_the_closed_form_of_one_factor():
    book = FAMILIES["lumpy"](np.random.default_rng(3))
    book = book._replace(kinds=book.kinds[:1], copies=[1])
    result = run(**book.keys(), levels=0.999, paths=100, exact_distribution=True, contributions=[])
    exact = figures_of(book.law(), 0.999)
    for name in ("expected_loss", "value_at_risk", "expected_shortfall"):
        assert result[f"{name}_exact"].item() == pytest.approx(exact[name], rel=1e-6)


def test_a_slice_of_the_audit():
    rows = audit(FAMILIES, range(2))
    assert rows.covers.mean() >= 0.92
    assert rows.errors.abs().max() < 5
    assert not rows.warned.any()


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_the_audit(family):
    rows = audit([family], range(BOOKS[family]))
    found = table(rows)
    print(f"\n{found.round(3).to_string()}")
    assert (found["all"] >= 0.92).all()
    assert (found.worst < 5).all()
    assert (rows.warned & ~rows.covers).groupby([rows.book, rows.sampling]).any().mean() <= 0.02
