"""A matrix of transitions over part of its period."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mcengine.portfolio.losses.tiles import DEFAULT

_ROUNDING = 1e-12
_SWEEPS = 1000


class Root(NamedTuple):
    matrix: np.ndarray
    whole: np.ndarray
    """What it makes of the whole period. That is the given matrix, where a valid root exists."""


def transition_root(matrix: np.ndarray, power: float) -> Root:
    """The principal power where that holds no negative probability, and else a valid matrix near to it.

    Most published matrices have no exact root: they have zeros for moves that two shorter ones would make.
    """
    if abs(power - round(power)) < 1e-9 * power:
        return Root(np.linalg.matrix_power(matrix, round(power)), matrix)
    if not (matrix - np.diag(np.diag(matrix)))[:, DEFAULT + 1 :].any():  # no rating moves but to default
        with np.errstate(divide="ignore"):
            return Root(_of_pds(-np.expm1(power * np.log1p(-matrix[:, DEFAULT]))), matrix)
    values = np.linalg.eigvals(matrix)
    if (values.real > _ROUNDING).all():
        root = linalg.fractional_matrix_power(matrix, power).real
        if root.min() > -_ROUNDING:
            return Root(_stochastic(root), matrix)
    identity, count = np.eye(len(matrix)), round(1 / power)
    if abs(count * power - 1) < 1e-9:
        rates = _fitted_rates(matrix, lambda rates: np.linalg.matrix_power(identity + rates / count, count), count)
        root = _stochastic(identity + rates / count)
        return Root(root, np.linalg.matrix_power(root, count))
    rates = _fitted_rates(matrix, linalg.expm, 50)
    return Root(_stochastic(linalg.expm(power * rates)), linalg.expm(rates))


def _of_pds(pds: np.ndarray) -> np.ndarray:
    matrix = np.diag(1 - pds)
    matrix[:, DEFAULT] = pds
    return matrix


def _stochastic(matrix: np.ndarray) -> np.ndarray:
    matrix = np.maximum(matrix, 0)
    matrix[DEFAULT] = np.eye(len(matrix))[DEFAULT]
    return matrix / matrix.sum(axis=1, keepdims=True)


def _fitted_rates(matrix: np.ndarray, whole_of: Callable[[np.ndarray], np.ndarray], most: float) -> np.ndarray:
    """Rates of moving, none negative, that give each move its probability unless detours alone give it more.

    PDs matter most. Where detours alone exceed a PD that is not 0, the row's moves to risky ratings give way.
    """
    pds, moves = matrix[:, DEFAULT], ~np.eye(len(matrix), dtype=bool)
    risk = np.where(pds > pds[:, None], pds, 0)
    risk[:, DEFAULT] = 0
    usual_risk = (matrix * risk**2).sum(axis=1) / np.maximum((matrix * risk).sum(axis=1), 1e-300)
    risk /= np.maximum(usual_risk, 1e-300)[:, None]
    rates, caution = np.zeros_like(matrix), np.zeros(len(matrix))
    for _ in range(_SWEEPS):
        whole = whole_of(rates)
        excess = np.divide(whole[:, DEFAULT] - rates[:, DEFAULT] / 2, pds, out=np.ones(len(pds)), where=pds > 0) - 1
        caution = np.clip(caution + 0.2 * (1 + caution) * np.clip(excess, -1, 1), 0, 3)
        better = np.maximum(rates + matrix / (1 + caution[:, None] * risk) - whole, 0) * moves
        better *= most / np.maximum(better.sum(axis=1, keepdims=True), most)
        better -= np.diag(better.sum(axis=1))
        rates, step = better, abs(better - rates).max()
        if step < 1e-15:
            break
    return rates
