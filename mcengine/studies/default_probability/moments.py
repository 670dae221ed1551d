"""Sums over paths, in an order that the size of tiles and the vector width cannot change."""

import numpy as np

from mcengine.kernels.compile import kernel
from mcengine.kernels.lanes import flattened
from mcengine.kernels.sobol import SCRAMBLES

MOMENTS = ("defaults", "weight", "loss", "weight_squared", "loss_squared", "weight_loss")
LANES = SCRAMBLES
"""Path k adds to lane k % 32, which is also its Sobol scramble."""


@kernel
def add_moments(weight: np.ndarray, loss: np.ndarray, sums: np.ndarray) -> None:
    """Add outcomes over (case, path) to sums over (case, moment, lane)."""
    for case in range(len(weight)):
        total = flattened(sums[case])
        for first in range(0, weight.shape[1], LANES):
            weights, losses = weight[case, first : first + LANES], loss[case, first : first + LANES]
            for lane in range(min(len(weights), LANES)):
                value, lost = weights[lane], weights[lane] * losses[lane]
                total[lane] += 1.0 if value > 0.0 else 0.0
                total[LANES + lane] += value
                total[2 * LANES + lane] += lost
                total[3 * LANES + lane] += value * value
                total[4 * LANES + lane] += lost * lost
                total[5 * LANES + lane] += value * lost


@kernel
def average_pairs(weight: np.ndarray, loss: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each antithetic pair as one outcome."""
    shape = (len(weight), weight.shape[1] // 2)
    pair_weight, pair_loss = np.empty(shape), np.empty(shape)
    for case in range(len(weight)):
        for pair in range(shape[1]):
            first, second = weight[case, 2 * pair], weight[case, 2 * pair + 1]
            lost = first * loss[case, 2 * pair] + second * loss[case, 2 * pair + 1]
            pair_weight[case, pair] = 0.5 * (first + second)
            pair_loss[case, pair] = lost / max(first + second, 1.0)
    return pair_weight, pair_loss
