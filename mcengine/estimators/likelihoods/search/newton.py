"""Quasi-Newton steps inside a box, on a handful of coordinates. A metric stands for minus the Hessian."""

import math

import numpy as np
from numpy import ndarray

from mcengine.kernels.compile import routine


@routine
def dot(left: ndarray, right: ndarray) -> float:
    total = 0.0
    for k in range(len(left)):
        total += left[k] * right[k]
    return total


@routine
def _solve(metric: ndarray, damping: float, free: ndarray, vector: ndarray, factor: ndarray) -> bool:
    """Solve in place on the free coordinates, by Cholesky's method. False unless they are positive definite."""
    size = len(vector)
    for i in range(size):
        for j in range(i + 1):
            entry = metric[i, j] * free[i] * free[j] + (damping if i == j else 0.0)
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            factor[i, j] = math.sqrt(entry) if i == j else entry / factor[j, j]
        if not factor[i, i] > 0.0:
            return False
        vector[i] *= free[i]
        for k in range(i):
            vector[i] -= factor[i, k] * vector[k]
        vector[i] /= factor[i, i]
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            vector[i] -= factor[k, i] * vector[k]
        vector[i] /= factor[i, i]
    return True


@routine
def _damped_step(
    metric: ndarray, gradient: ndarray, below: ndarray, above: ndarray, damping: float, step: ndarray
) -> float:
    """Head for the model's peak, pinning each coordinate that meets a wall. Returns the longest move, or inf."""
    size = len(step)
    spare = np.empty((size + 2, size))
    free, direction, factor = spare[0], spare[1], spare[2:]
    for k in range(size):
        step[k], free[k] = 0.0, 1.0 if (above[k] if gradient[k] > 0.0 else below[k]) != 0.0 else 0.0
    for _ in range(size + 1):
        for k in range(size):
            direction[k] = gradient[k] - dot(metric[k], step) - damping * step[k]
        if not _solve(metric, damping, free, direction, factor):
            return math.inf
        share, blocked = 1.0, -1
        for k in range(size):
            room = (above[k] if direction[k] > 0.0 else below[k]) - step[k]
            if abs(room) < share * abs(direction[k]):
                share, blocked = abs(room / direction[k]), k
        for k in range(size):
            step[k] += share * direction[k]
        if blocked < 0:
            break
        free[blocked] = 0.0
    longest = 0.0
    for k in range(size):
        longest = max(longest, abs(step[k]))
    return longest


@routine
def propose(metric: ndarray, gradient: ndarray, below: ndarray, above: ndarray, reach: float, step: ndarray) -> float:
    """A step of at most `reach` that stays between `below` and `above`. Returns the gradient's product with it."""
    damping = 1e-7
    while not _damped_step(metric, gradient, below, above, damping, step) <= reach:
        damping = max(3.0 * damping, 1e-3)
        if damping > 1e30:
            return 0.0
    return dot(gradient, step)


@routine
def update(metric: ndarray, moved: ndarray, fall: ndarray) -> None:
    """BFGS, given a move and the gradient's fall along it. Powell's blend keeps the metric positive definite."""
    size = len(moved)
    expected = np.empty(size)
    for k in range(size):
        expected[k] = dot(metric[k], moved)
    old, new = dot(expected, moved), dot(fall, moved)
    if not old > 0.0:
        return
    blend = 1.0 if new >= 0.2 * old else 0.8 * old / (old - new)
    for k in range(size):
        fall[k] = blend * fall[k] + (1.0 - blend) * expected[k]
    new = dot(fall, moved)
    for i in range(size):
        for j in range(size):
            metric[i, j] += fall[i] * fall[j] / new - expected[i] * expected[j] / old
