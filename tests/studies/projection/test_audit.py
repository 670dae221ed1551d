"""Over many seeds, errors cover the exact values as often as they should, and are no wider than they need be."""

from collections import defaultdict

import numpy as np
import pytest
from scipy import stats

from tests.studies.key_walk import run_quietly
from tests.studies.projection.books import YEARLY, book, conditional, of_pd, project, rated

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


@pytest.mark.parametrize("pds", [[1 - 1e-6], [1, 1e-4], [1 - 1e-5, 1 - 1e-5, 1e-6]])
def test_a_loss_that_is_all_but_sure_has_an_error_and_no_false_alarm(pds):
    loans = book(len(pds), pd=pds)
    yearly = {"periods": 1, "periods_per_year": 1, "paths": 1000, "levels": [0.9]}
    one_period = {"study": "portfolio", "holdings": loans, "asset_correlation": 0.2, "paths": 1000, "levels": [0.9]}
    for result in (project(loans, **yearly), run_quietly(one_period)):
        assert result.loss_deviation.item() == 0
        assert abs(result.expected_loss - 50 * sum(pds)) <= 1.01 * result.expected_loss_se < 0.02
        assert not [warning for warning in result.attrs["warnings"] if "contradicts" in warning]


def test_there_is_no_default_rate_once_all_have_defaulted():
    result = project(book(2, pd=1 - 1e-12), paths=1000, periods=8, levels=[0.9]).sel(stress="base")
    np.testing.assert_allclose(result.default_rate_exact[:2], 0.999, rtol=1e-5)
    assert result.default_rate[3:].isnull().all() and result.default_rate_exact[4:].isnull().all()
    assert not [warning for warning in result.attrs["warnings"] if "contradicts" in warning]


def test_a_persistence_that_moves_the_given_pds_is_warned_of():
    keys = rated() | {"paths": 1000, "levels": [0.9], "asset_correlation": 0.3}
    slow = project(book(3, rating="A"), persistence=0.95, **keys)
    excess = slow.pd.values[0, -1, 0] / YEARLY[0, -1] - 1
    assert f"on average {excess:.0%} above those that were given" in slow.attrs["warnings"][0]
    assert not project(book(3, rating="A"), persistence=0.05, **keys).attrs["warnings"]
