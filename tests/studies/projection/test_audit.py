"""Over many seeds, errors cover the exact values as often as they should, and are no wider than they need be."""

from collections import defaultdict

import numpy as np
import pytest
from scipy import stats

from tests.studies.projection.books import book, conditional, of_pd, project, rated

PATH = [-2, -1, 0.5]
STRESS = {"stresses": {"path": {"factor_path": {"market": PATH}}}}
SIZES = np.random.default_rng(0).lognormal(0, 1, 60)
BOOKS = {
    "mixed": (
        book(60, exposure=SIZES, rating=["A", "B", ""] * 20, pd=[None, None, 0.03] * 20, maturity=SIZES),
        rated() | {"persistence": 0.7, "amortisation": "linear"},
    ),
    "rare": (book(60, exposure=SIZES, pd=2e-5), {}),
    "one large safe name": (book(60, exposure=[3000.0] + [1.0] * 59, pd=[4e-4] + [0.05] * 59), {"persistence": 0.5}),
    "safe ratings": (book(60, rating="A"), {"rating_pds": {"A": 3e-5, "B": 0.01}}),
}


def scores(results, name, truth=None):
    gaps = np.array([one[name] - (one[f"{name}_exact"] if truth is None else truth) for one in results])
    errors = np.array([one[f"{name}_se"] for one in results])
    assert (abs(gaps[errors == 0]) < 1e-12).all(), name
    return abs(gaps[errors > 0]) / errors[errors > 0]


def audit_means(names, seeds):
    found = defaultdict(list)
    for label in names:
        loans, keys = BOOKS[label]
        keys = keys | STRESS | {"periods": 3, "paths": 2000, "group_by": "kind", "levels": [0.9]}
        results = [project(loans.assign(kind=list("abc") * 20), seed=seed, **keys) for seed in seeds]
        for name in {"expected_loss", "expected_loss_by_kind", "default_rate", "rating_share"} & set(results[0]):
            found[label, name] = scores(results, name)
    return found


def test_a_few_runs_cover_their_rare_defaults():
    found = np.concatenate(list(audit_means(["rare", "one large safe name"], range(4)).values()))
    assert (found < 1.96).mean() > 0.9 and found.max() < 5 and np.median(found) > 0.3


@pytest.mark.slow
def test_means_are_covered():
    for key, found in audit_means(BOOKS, range(60)).items():
        print(key, round((found < 1.96).mean(), 3), round(found.max(), 1), round(np.sqrt((found**2).mean()), 2))
        assert (found < 1.96).mean() > 0.91 and found.max() < 5.5, key
        assert key[0] != "mixed" or 0.8 < np.sqrt((found**2).mean()) < 1.15, key


@pytest.mark.slow
def test_tails_are_covered():
    """Given the path, the number of defaults is binomial."""
    keys = STRESS | {"periods": 3, "paths": 4000, "levels": [0.95], "quantiles": [0.05, 0.5, 0.95]}
    results = [project(book(1000, pd=0.2), seed=seed, **keys).sel(stress="path") for seed in range(100)]
    chances = np.array([conditional(of_pd(1 - 0.8**0.25), factor)[0, 1] for factor in PATH])
    law, counts = stats.binom(1000, 1 - np.cumprod(1 - chances)[:, None]), np.arange(1001)
    beyond = (law.pmf(counts) * np.maximum(counts - law.ppf(0.95), 0)).sum(1, keepdims=True)
    truths = {
        "loss_quantile": law.ppf([0.05, 0.5, 0.95]),
        "value_at_risk": law.ppf(0.95),
        "expected_shortfall": law.ppf(0.95) + beyond / 0.05,
    }
    for name, truth in truths.items():
        covered = np.mean([abs(one[name] - 50 * truth) <= 1.96 * one[f"{name}_se"] + 1e-9 for one in results])
        print(name, covered)
        assert covered > 0.92, name
