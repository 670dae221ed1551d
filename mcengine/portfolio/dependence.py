"""How firms move together. A firm's latent variable is Σ loading × factor + its own noise, of variance 1 in all."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from mcengine.errors import InputError

MARKET = "market"
_NEGLIGIBLE = 1e-12
_ROWS_AT_A_TIME = 4096
_UNDECIDED = 1e-8
"""Below this, rounding could decide the order of two eigenvalues or the sign of a sum, and differs between CPUs."""


@dataclass(frozen=True)
class Dependence:
    """The factors are `offset + mixing @ drivers`, for independent standard normal drivers.

    Factors beyond the named ones are the engine's own.
    """

    names: tuple[str, ...]
    loadings: sparse.csr_array
    """Over (firm, factor)."""
    noise: np.ndarray
    """The standard deviation of each firm's own part."""
    mixing: sparse.csr_array
    offset: np.ndarray
    free_mixing: sparse.csr_array
    """The mixing before any factor was fixed."""

    @classmethod
    def of_factors(cls, names: list[str], loadings: sparse.csr_array, correlation: np.ndarray | None) -> "Dependence":
        mixing = sparse.eye_array(len(names), format="csr") if correlation is None else _square_root(correlation)
        own = 1 - _row_norms(loadings, mixing)
        noise = np.sqrt(np.where(own > _NEGLIGIBLE, own, 0))
        return cls(tuple(names), loadings, noise, mixing, np.zeros(len(names)), mixing)

    @classmethod
    def of_matrix(cls, correlation: np.ndarray) -> "Dependence":
        """The principal components are the factors, and the least eigenvalue is everyone's own variance."""
        loadings = _principal_components(correlation)
        names = [f"component_{number + 1}" if number else MARKET for number in range(loadings.shape[1])]
        return cls.of_factors(names, sparse.csr_array(loadings), None)

    @cached_property
    def common_variance(self) -> np.ndarray:
        """Of each firm's sum over the factors."""
        return _row_norms(self.loadings, self.mixing)

    @property
    def mean(self) -> np.ndarray:
        """Of each latent variable. Only fixed factors move it from 0."""
        return self.loadings @ self.offset

    @property
    def deviation(self) -> np.ndarray:
        return np.sqrt(self.common_variance + self.noise**2)

    def factors(self, drivers: np.ndarray) -> np.ndarray:
        return (drivers if self._is_unmixed else self.mixing @ drivers) + self.offset[:, None]

    @cached_property
    def _is_unmixed(self) -> bool:
        return self.mixing.nnz == len(self.offset) and bool((self.mixing.diagonal() == 1).all())

    def covariance_with(self, factor: int) -> tuple[np.ndarray, float]:
        """Each latent variable's covariance with a factor, and the factor's variance."""
        column = self.mixing @ self.mixing[[factor]].toarray()[0]
        return self.loadings @ column, column[factor]

    def single_loadings(self) -> np.ndarray | None:
        """Each firm's loading on one standard normal, if one is enough for all the dependence."""
        variance = self.common_variance
        if variance.max() < _NEGLIGIBLE**2:
            return np.zeros(len(variance))
        direction = (self.loadings[[variance.argmax()]] @ self.mixing).toarray()[0] / np.sqrt(variance.max())
        along = self.loadings @ (self.mixing @ direction)
        return along if (variance - along**2).max() < _NEGLIGIBLE else None

    def scaled(self, scale: np.ndarray) -> "Dependence":
        """Each firm's common share of variance times its scale, up to all of it."""
        share = self.common_variance
        raised = np.minimum(share * scale, 1)
        stretch = np.sqrt(np.divide(raised, share, out=np.ones(len(share)), where=(share > 0) & (scale != 1)))
        noise = np.where(scale == 1, self.noise, np.sqrt(1 - raised))
        return dataclasses.replace(self, loadings=_rows_times(self.loadings, stretch), noise=noise)

    def blended(self, share: np.ndarray, fixed: Mapping[str, float]) -> "Dependence":
        """With one more factor, which takes this share of each firm's variance: ρ becomes ρ + share (1 - ρ).

        Where factors are to be fixed, it is their own shock that takes the share, or it would water them down: each
        firm's squared correlation with that shock rises in the same way.
        """
        kept = np.sqrt(1 - share)
        thinned = dataclasses.replace(self, loadings=_rows_times(self.loadings, kept), noise=self.noise * kept)
        if not fixed or not share.any():
            return thinned._widened(sparse.csr_array(np.sqrt(share)[:, None]))
        values = np.array(list(fixed.values()))
        shock = self._solver(fixed) @ (values if values.any() else np.ones(len(values)))
        shock /= max(np.sqrt((shock**2).sum()), _NEGLIGIBLE)
        along = thinned.loadings @ (self.mixing @ shock)
        lean = (along * share).sum() / share.sum()
        if (lean if abs(lean) > _NEGLIGIBLE else values.sum()) < 0:
            shock, along = -shock, -along
        # A firm that moves against the others cannot be tied closer to the shock by moving with them.
        against = along < -_NEGLIGIBLE
        added = np.where(against, 0, np.sqrt(along**2 + share) - abs(along))
        thinned = dataclasses.replace(thinned, noise=np.sqrt(thinned.noise**2 + against * share))
        wider = thinned._widened(sparse.csr_array(added[:, None]))
        mixing = sparse.vstack([wider.mixing[:-1], sparse.csr_array(np.append(shock, 0)[None])], format="csr")
        return dataclasses.replace(wider, mixing=mixing, free_mixing=mixing)

    def with_factor_for(self, share: np.ndarray) -> "Dependence":
        """With one more factor, which takes this share of each firm's variance: from its common part first."""
        common = np.maximum(self.common_variance - share, 0)
        kept = np.sqrt(np.divide(common, self.common_variance, out=np.zeros(len(share)), where=common > 0))
        noise = np.sqrt(np.maximum(1 - share - common, 0))
        thinned = dataclasses.replace(self, loadings=_rows_times(self.loadings, kept), noise=noise)
        return thinned._widened(sparse.csr_array(np.sqrt(share)[:, None]))

    def lifted(self, firms: np.ndarray) -> "Dependence":
        """The same law with the noise of some firms made into factors, so that importance sampling can shift it."""
        places = (firms, np.arange(len(firms)))
        own = sparse.csr_array((self.noise[firms], places), shape=(len(self.noise), len(firms)))
        noise = self.noise.copy()
        noise[firms] = 0
        return dataclasses.replace(self, noise=noise)._widened(own)

    def given(self, fixed: Mapping[str, float]) -> "Dependence":
        """The conditional law; make any other change first. A path keeps what the fixed factors do not explain."""
        if not fixed:
            return self
        rows, values = [self.names.index(name) for name in fixed], np.array(list(fixed.values()))
        mixing = self.mixing.toarray()
        inverse = self._solver(fixed)
        offset = mixing @ (inverse @ values)
        if abs(offset[rows] - values).max() > 1e-6:
            raise InputError(
                f"factors = {dict(fixed)} cannot happen: some of them are perfectly correlated. Fix only one of those."
            )
        mixing -= mixing @ inverse @ mixing[rows]
        mixing[rows], offset[rows] = 0, values
        return dataclasses.replace(self, mixing=sparse.csr_array(mixing), offset=offset)

    def _solver(self, fixed: Mapping[str, float]) -> np.ndarray:
        """Over (driver, fixed factor): from those factors' values to the likeliest drivers."""
        return np.linalg.pinv(self.mixing[[self.names.index(name) for name in fixed]].toarray(), rtol=1e-7)

    def _widened(self, loadings: sparse.csr_array) -> "Dependence":
        added = loadings.shape[1]
        mixing = sparse.block_diag([self.mixing, sparse.eye_array(added)], format="csr")
        wider = sparse.hstack([self.loadings, loadings], format="csr")
        return Dependence(self.names, wider, self.noise, mixing, np.zeros(wider.shape[1]), mixing)


def _square_root(correlation: np.ndarray) -> sparse.csr_array:
    """The symmetric root, which a singular matrix has too. It is unique, so all CPUs agree on it to rounding."""
    values, vectors = np.linalg.eigh(correlation)
    kept = values > _NEGLIGIBLE * values[-1]
    return sparse.csr_array(vectors * np.sqrt(np.where(kept, values, 0)) @ vectors.T)


def _principal_components(correlation: np.ndarray) -> np.ndarray:
    """Loadings over (firm, component), the largest first.

    LAPACK is free to choose each vector's sign, and any basis for a repeated eigenvalue. Both are fixed here: to point
    along the sum of the firms, and where that does not decide, along arbitrary directions that never change.
    """
    values, vectors = np.linalg.eigh(correlation)
    excess = values - max(values[0], 0)
    kept = np.flatnonzero(excess > _NEGLIGIBLE * values[-1])[::-1]
    vectors, excess = vectors[:, kept], excess[kept]
    loadings = vectors * np.sqrt(excess)
    starts = np.flatnonzero(-np.diff(excess, prepend=np.inf) > _UNDECIDED * values[-1])
    edges = np.append(starts, len(kept))
    # NumPy has frozen this generator's stream, and not that of its successor.
    arbitrary = np.random.RandomState(0).standard_normal((np.diff(edges).max(initial=0), len(values)))
    for start, stop in pairwise(edges):
        basis = vectors[:, start:stop]
        aims, along_sum = arbitrary[: stop - start] @ basis, basis.sum(0)
        if np.linalg.norm(along_sum) > _UNDECIDED:
            aims[0] = along_sum
        rotation, triangle = np.linalg.qr(aims.T)
        loadings[:, start:stop] = loadings[:, start:stop] @ (rotation * np.sign(np.diag(triangle)))
    # The number of loadings that are not 0 sets the length of blocks.
    return np.where(abs(loadings) > 10 * _NEGLIGIBLE, loadings, 0)


def _row_norms(loadings: sparse.csr_array, mixing: sparse.csr_array) -> np.ndarray:
    starts = range(0, loadings.shape[0], _ROWS_AT_A_TIME)
    return np.concatenate([((loadings[row : row + _ROWS_AT_A_TIME] @ mixing) ** 2).sum(axis=1) for row in starts])


def _rows_times(matrix: sparse.csr_array, scale: np.ndarray) -> sparse.csr_array:
    scaled = matrix.copy()
    scaled.data *= np.repeat(scale, np.diff(matrix.indptr))
    return scaled
