"""Finished blocks are kept on another kind of CPU, and dropped where their numbers have changed."""

import numpy as np
import pytest
from scipy import linalg, sparse, stats

import mcengine as mc
from mcengine.portfolio.dependence import Dependence
from mcengine.studies.portfolio import study
from mcengine.studies.shared.context import Context
from tests.studies.portfolio.books import agrees, loans, mixed, run


def even(size, correlation):
    return np.where(np.eye(size), 1.0, correlation)


MATRICES = {
    "equal sectors": np.kron(even(4, 0.3), np.full((3, 3), 0.5)) + 0.5 * np.eye(12),
    "independent twins": linalg.block_diag(even(6, 0.4), even(6, 0.4)),
    "two that mirror each other": np.kron(even(2, -0.5), np.full((6, 6), 0.6)) + 0.4 * np.eye(12),
    "singular, with one eigenvalue": even(12, -1 / 11),
    "fewer days than firms": np.corrcoef(np.random.default_rng(0).normal(size=(12, 5))),
    "no correlation": np.eye(12),
}


def use_another_lapack(monkeypatch):
    """It rounds otherwise, and so picks other signs, and other bases for repeated eigenvalues."""
    eigh = np.linalg.eigh

    def other(matrix):
        turn = stats.ortho_group.rvs(len(matrix), random_state=1)
        values, vectors = eigh(turn.T @ matrix @ turn)
        return values, turn @ vectors

    monkeypatch.setattr(np.linalg, "eigh", other)


@pytest.mark.parametrize("name", MATRICES)
def test_roots_leave_lapack_no_choice(name, monkeypatch):
    def roots():
        factors = Dependence.of_factors(list("abcdefghijkl"), sparse.eye_array(12, format="csr"), MATRICES[name])
        return Dependence.of_matrix(MATRICES[name]), factors

    first = roots()
    use_another_lapack(monkeypatch)
    for one, other in zip(first, roots(), strict=True):
        root = (one.loadings @ one.mixing).toarray()
        assert root @ root.T + np.diag(one.noise**2) == pytest.approx(MATRICES[name], abs=1e-12)
        assert (other.loadings @ other.mixing).toarray() == pytest.approx(root, abs=1e-12)
        assert other.noise == pytest.approx(one.noise, abs=1e-12) and other.loadings.nnz == one.loadings.nnz


@pytest.mark.parametrize(
    "keys",
    [
        {"correlation": MATRICES["equal sectors"].tolist(), "stresses": {"s": {"factors": {"market": -2}}}},
        {"factors": ["market", "energy"], "factor_correlation": 0.3, "sampling": "importance"},
    ],
)
def test_another_cpu_keeps_every_block(keys, tmp_path, monkeypatch):
    def blocks():
        run(mixed(12), tmp_path / "x.zarr", paths=5000, **keys)
        stages = ("shifts", "losses", "contributions")
        return {file: file.stat().st_mtime_ns for stage in stages for file in tmp_path.glob(f"x.zarr/{stage}/*/c.*")}

    first = blocks()
    use_another_lapack(monkeypatch)
    assert first and blocks() == first


def former_keys(book, folder, **keys):
    scenario = {"study": "portfolio", "holdings": book, "asset_correlation": 0.2} | keys
    return next(study.build(scenario, Context(folder)).stages({})).former_keys


CEV = {"asset": 100.0, "debt": 30.0, "drift": 0.05, "volatility": 0.8, "elasticity": 0.3, "reference_asset": 100.0}


def test_released_losses_are_kept_only_where_their_numbers_stand(tmp_path):
    assert former_keys(loans(3, pd=0.01), tmp_path)
    assert not former_keys(loans(3, pd=0.01, pd_5y=0.2), tmp_path)
    assert not former_keys(loans(2, **CEV), tmp_path, mode="structural", model="cev", default="maturity")


def test_a_table_that_is_read_otherwise_than_at_release_drops_the_losses(tmp_path):
    built = study.build({"study": "portfolio", "holdings": loans(3, pd=0.01), "factors": []}, Context(tmp_path))
    before = next(built.stages({}))
    built._portfolio.holdings.table.is_revised = True
    after = next(built.stages({}))
    assert after.key != before.key and not after.former_keys


def test_cev_firms_get_the_steps_that_first_passage_needs():
    book = loans(**CEV | {"debt": [30.0, 10.0], "volatility": [0.8, 0.5]})
    keys = {"mode": "structural", "model": "cev", "default": "first_passage", "steps_per_year": 1, "horizon": 3}
    result = run(book, asset_correlation=0.3, paths=40_000, contributions=["expected_loss"], **keys)
    for place, firm in enumerate(book.itertuples()):
        model = mc.CEV(drift=0.05, volatility=firm.volatility, elasticity=0.3, reference_asset=100)
        truth = model.default_probability(asset=100, debt=firm.debt, horizon=3, default="first_passage")
        agrees(result.isel(firm=place), "expected_loss_contribution", truth)
