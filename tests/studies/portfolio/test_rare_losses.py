"""Every way into the tail under importance sampling, errors for what no path shows, and the check on exact values."""

import dataclasses

import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

from mcengine.portfolio.losses.book import Book as SimulatedBook
from tests.studies.portfolio.books import agrees, loans, run
from tests.studies.portfolio.exact_books import Book, Pool, Walking, figures_of

SAFE_NAME = Book(
    [(Pool(1, 3e-5, 500, 0.2), Pool(0, 0.5, 1, 0)), (Pool(1, 0.02, 1, 0.2), Pool(199, 0.02, 1, 0.2))], [1, 1]
)
SECTOR = Pool(1, 0.003, 1, 0.5), Pool(19, 0.003, 1, 0.5)
BOOKS = {
    "a large, safe name": (SAFE_NAME, 0.999),
    "thirty sectors": (Book([SECTOR], [30]), 0.9997),
    "eighty safe names": (Book([(Pool(80, 1e-6, 200, 0.1), Pool(300, 0.01, 1, 0.1))], [1]), 0.999),
    "a safe sector": (Book([(Pool(1, 1e-6, 10, 0.85), Pool(99, 1e-6, 10, 0.85)), SECTOR], [1, 5]), 0.9997),
    "many weak sectors at once": (Book([(Pool(1, 0.1, 1, 0.22), Pool(16, 0.1, 1, 0.22))], [30]), 0.9999),
    "t copula": (Book([(Pool(3, 1e-6, 900, 0.1), Pool(50, 0.02, 1, 0.2))], [1], freedom=10), 0.999),
    "asset paths": (Walking(Book([(Pool(2, 1e-5, 500, 0.1), Pool(20, 0.02, 1, 0.2))], [1])), 0.999),
}


def test_the_exact_shortfall_of_the_safe_name():
    assert figures_of(SAFE_NAME.law(), 0.999)["expected_shortfall"] == pytest.approx(69.97, abs=0.005)


@pytest.mark.parametrize("name", BOOKS)
def test_importance_sampling_takes_every_way_into_the_tail(name):
    book, level = BOOKS[name]
    keys = {"levels": level, "paths": 50_000, "contributions": ["shortfall", "expected_loss"]}
    result = run(**book.keys(), sampling="importance", **keys).isel(firm=0)
    for figure, exact in figures_of(book.law(), level).items():
        agrees(result, figure, exact, errors=3.5)
    assert result.expected_shortfall_se < 0.02 * result.expected_shortfall
    assert all("common_scale" in warning for warning in result.attrs["warnings"])


@pytest.mark.parametrize(("names", "pd"), [(400, 1e-7), (250, 1e-6)])
def test_the_error_allows_for_large_names_beyond_those_that_are_shifted(names, pd):
    book = Book([(Pool(names, pd, 500, 0), Pool(200, 0.02, 1, 0.2))], [1])
    for seed in range(3):
        result = run(**book.keys(), sampling="importance", levels=0.999, paths=30_000, contributions=[], seed=seed)
        agrees(result, "expected_shortfall", figures_of(book.law(), 0.999)["expected_shortfall"], errors=3)


def test_importance_sampling_finds_a_rare_common_jump():
    book = loans(10, asset=100.0, debt=40.0, volatility=0.1, drift=0.0)
    keys = {"common_jumps": {"jump_rate": 1e-6, "jump_mean": -0.5, "jump_volatility": 0.2}, "default": "maturity"}
    result = run(book, mode="structural", sampling="importance", paths=20_000, levels=0.999, **keys)
    pd = stats.poisson.pmf(1, 1e-6) * special.ndtr((np.log(0.4) + 0.505) / np.hypot(0.1, 0.2))
    agrees(result, "expected_loss", 10 * pd)
    assert result.expected_loss_se < 0.05 * 10 * pd


def test_plain_errors_allow_for_a_default_that_no_path_shows():
    keys = {"levels": 0.999, "paths": 30_000, "thresholds": 400, "contributions": ["shortfall", "expected_loss"]}
    results = xr.concat([run(**SAFE_NAME.keys(), seed=seed, **keys).isel(firm=0) for seed in range(8)], "seed")
    unseen = results.isel(seed=results.expected_loss_contribution.values.ravel() == 0)
    assert unseen.sizes["seed"] > 0
    for figure, exact in (figures_of(SAFE_NAME.law(), 0.999) | {"threshold_probability": 3e-5}).items():
        agrees(unseen, figure, exact, errors=3)
    # The name's share of the shortfall is 15, and 0.9 paths are expected to show it.
    assert unseen.expected_shortfall_se.values == pytest.approx(15, rel=0.15)


def test_the_error_of_a_var_reaches_a_step_that_lies_within_chance():
    """The true VaR is 0 or 100 as the PD is a little below or above 1%."""
    for seed in range(25):
        result = run(loans(1, pd=0.0099, exposure=100.0), levels=0.99, paths=20_000, seed=seed, contributions=[])
        agrees(result, "value_at_risk", 0, errors=4.6)
        agrees(result, "expected_shortfall", 99, errors=4.6)


@pytest.mark.parametrize(
    ("shift", "words"),
    [([0.1] * 20, "the expected loss is"), ([0.25, -0.4] + [0] * 18, "the expected loss of 'f[01]' is")],
)
def test_a_simulation_that_contradicts_exact_values_says_so(shift, words, monkeypatch):
    def faulty(copula, loans):
        return SimulatedBook(dataclasses.replace(copula, cutoffs=copula.cutoffs + np.array(shift)[:, None]), loans)

    book, keys = loans(20, pd=0.02), {"asset_correlation": 0.2, "contributions": ["expected_loss"], "paths": 40_000}
    assert run(book, **keys).attrs["warnings"] == []
    monkeypatch.setattr("mcengine.studies.portfolio.cases.Book", faulty)
    (warning,) = run(book, **keys).attrs["warnings"]
    assert "contradicts exact values" in warning
    assert any(words.replace("[01]", digit) in warning for digit in "01")


def test_a_default_that_is_all_but_sure_contradicts_nothing():
    """No path shows a survivor, so the sample has no spread."""
    result = run(loans(2, pd=0.99999), asset_correlation=0.2, contributions=["expected_loss"], paths=2000)
    assert result.expected_defaults.item() == pytest.approx(2, abs=1e-12)
    assert not any("contradicts" in warning for warning in result.attrs["warnings"])


def test_a_wrong_law_with_the_right_pds_is_caught(monkeypatch):
    def faulty(copula, loans):
        return SimulatedBook(dataclasses.replace(copula, dependence=copula.dependence.scaled(np.full(100, 0.7))), loans)

    monkeypatch.setattr("mcengine.studies.portfolio.cases.Book", faulty)
    (warning,) = run(loans(100, pd=0.02), asset_correlation=0.2, contributions=[]).attrs["warnings"]
    assert "the shortfall at" in warning or "the chance of" in warning


def test_many_comparisons_raise_no_false_alarm():
    keys = {"contributions": ["expected_loss"], "paths": 10_000, "levels": 0.99, "horizon": [1, 2, 3]}
    assert run(loans(pd=np.geomspace(1e-6, 0.05, 3000)), asset_correlation=0.1, **keys).attrs["warnings"] == []
