"""The compiled parts of CEV's first passage: each firm's nodes, and the steps of Crank-Nicolson on them.

A tridiagonal solution waits on a division at every node, so WIDTH firms are solved side by side. None touches another.
"""

import math

import numpy as np
from numpy import ndarray

from mcengine.kernels.compile import inline, kernel
from mcengine.kernels.elementary import expm1, log1p
from mcengine.numerics.packs import WIDTH, load, pack_of, store

# Subnormal numbers are slow. So the solution is scaled up, and has a floor that vanishes when it is scaled back.
_SCALE, _FLOOR = 2.0**600, 2.0**-600
# A node's packs: its weights of the nodes below and above, by diffusion and by drift; the solution; the elimination.
_SPREAD_BELOW, _SPREAD_ABOVE, _SLOPE_BELOW, _SLOPE_ABOVE, _VALUE, _RATIO, _PARTIAL, _PACKS = range(8)


@inline
def _stretch(x: float, leverage: float, per_deviation: float, per_layer: float) -> tuple[float, float]:
    """The scale on which nodes are even, and its slope."""
    rise, layers, even = expm1(leverage * x), x * per_layer, 0.5 + abs(leverage)
    root = math.sqrt(1.0 + layers * layers)
    arcsinh = log1p(layers + layers * layers / (1.0 + root))
    value = rise / leverage * per_deviation + x * even + 2.0 * arcsinh
    return value, (1.0 + rise) * per_deviation + even + 2.0 * per_layer / root


@kernel
def fill_nodes(shapes: ndarray, nodes: ndarray, places: ndarray, work: ndarray) -> None:
    """A row of `shapes` has the last three arguments of `_stretch`, the top node and the firm's own x.

    Each round halves the spacing, by Newton's method between the nodes of the round before. Where the size is
    three times a power of two, the first round cuts the range in three.
    """
    size, lows, highs, middles = nodes.shape[1] - 1, work[0], work[1], work[2]
    for k in range(len(nodes)):
        leverage, per_deviation, per_layer, x = shapes[k, 0], shapes[k, 1], shapes[k, 2], nodes[k]
        whole = _stretch(shapes[k, 3], leverage, per_deviation, per_layer)[0]
        places[k] = size * _stretch(shapes[k, 4], leverage, per_deviation, per_layer)[0] / whole
        x[0], x[size], stride = 0.0, shapes[k, 3], size
        while stride > 1:
            if stride % 3:
                count, finer, offset, spacing = size // stride, stride // 2, 0.5, whole * stride / size
            else:
                count, finer, offset, spacing = 2, stride // 3, 1.0, whole / 3
            for i in range(count):
                below = i * stride if stride % 3 else 0
                lows[i], highs[i] = x[below], x[below + stride]
                middles[i] = 0.5 * (lows[i] + highs[i])
            for _ in range(200):
                unsettled = 0
                for i in range(count):
                    value, slope = _stretch(middles[i], leverage, per_deviation, per_layer)
                    miss = value - (i + offset) * spacing
                    low, high = middles[i] if miss < 0.0 else lows[i], highs[i] if miss < 0.0 else middles[i]
                    moved = middles[i] - miss / slope
                    middles[i] = moved if (low <= moved) & (moved <= high) else 0.5 * (low + high)
                    lows[i], highs[i] = low, high
                    unsettled += abs(miss) > 1e-7 * spacing
                if not unsettled:
                    break
            for i in range(count):
                x[finer + i * (stride if stride % 3 else finer)] = middles[i]
            stride = finer


def solved(
    x: ndarray, variance: ndarray, drift: ndarray, steps: ndarray, factors: ndarray, edge: ndarray, rings: ndarray
) -> ndarray:
    """The solution on the nodes `x` after the last step. Every array has a row for each firm.

    `variance` is that at each node, and `factors` scale it in each of the `steps`. `edge` is the value on the barrier
    after each step. Where a firm `rings`, its last steps are implicit.
    """
    edge = edge * _SCALE + _FLOOR
    # Two implicit steps damp the corner. After them, a half step extended to twice its length is Crank-Nicolson.
    reach = np.full(steps.shape, 2.0)
    reach[:, :2], reach[rings, -2:] = 1.0, 1.0
    mean_edge, weight = edge.copy(), -steps / reach
    mean_edge[:, 1:] = np.where(reach[:, 1:] == 1, edge[:, 1:], (edge[:, 1:] + edge[:, :-1]) / 2)
    # Over (pack, firm). The last firm fills up the last pack.
    packs = np.minimum(np.arange(len(x) + -len(x) % WIDTH), len(x) - 1).reshape(-1, WIDTH)
    inputs = x, variance, weight * factors, weight * drift, reach, mean_edge
    by_pack = (np.ascontiguousarray(rows[packs].transpose(0, 2, 1)) for rows in inputs)
    out = np.empty((len(packs), steps.shape[1], WIDTH))
    _march(_on_cache_lines(steps.shape[1] * _PACKS * WIDTH), out, *by_pack)
    return np.hstack([edge[:, -1:], out.transpose(0, 2, 1).reshape(-1, steps.shape[1])[: len(x)]]) / _SCALE


def _on_cache_lines(size: int) -> ndarray:
    memory = np.empty(size + 8)
    return memory[-memory.ctypes.data % 64 // 8 :][:size]


@kernel
def _march(
    work: ndarray,
    out: ndarray,
    x: ndarray,
    variance: ndarray,
    by_spread: ndarray,
    by_slope: ndarray,
    reaches: ndarray,
    edges: ndarray,
) -> None:
    """`work` has the packs of each node. The rest are over (pack, node or step, firm)."""
    size, zero = out.shape[1], pack_of(0.0)
    for pack in range(len(out)):
        first, top = pack * (size + 1), (size - 1) * _PACKS
        # The weights are those in variance (u'' - u') / 2 and in u'.
        for i in range(size):
            node, here, local = i * _PACKS, load(x, first + i + 1), load(variance, first + i + 1)
            below = here - load(x, first + i)
            if i < size - 1:
                above = load(x, first + i + 2) - here
                per_below, per_above = 1.0 / (below * (below + above)), 1.0 / (above * (below + above))
                store(work, node + _SPREAD_BELOW, local * per_below * (1.0 + 0.5 * above))
                store(work, node + _SPREAD_ABOVE, local * per_above * (1.0 - 0.5 * below))
                store(work, node + _SLOPE_BELOW, zero - above * per_below)
                store(work, node + _SLOPE_ABOVE, below * per_above)
            else:  # the top reflects
                store(work, node + _SPREAD_BELOW, local / (below * below))
                for part in range(_SPREAD_ABOVE, _VALUE):
                    store(work, node + part, zero)
            store(work, node + _VALUE, pack_of(_FLOOR))
        for step in range(pack * size, (pack + 1) * size):
            spread, slope, reach = load(by_spread, step), load(by_slope, step), load(reaches, step)
            partial, last_upper, per_pivot = load(edges, step), zero, zero
            for node in range(0, top + 1, _PACKS):
                lower = spread * load(work, node + _SPREAD_BELOW) + slope * load(work, node + _SLOPE_BELOW)
                upper = spread * load(work, node + _SPREAD_ABOVE) + slope * load(work, node + _SLOPE_ABOVE)
                per_pivot = 1.0 / (1.0 - lower - upper - lower * last_upper * per_pivot)
                partial, last_upper = (load(work, node + _VALUE) - lower * partial) * per_pivot, upper
                store(work, node + _RATIO, upper * per_pivot)
                store(work, node + _PARTIAL, partial)
            value, kept = zero, 1.0 - reach
            for node in range(top, -1, -_PACKS):
                value = load(work, node + _PARTIAL) - load(work, node + _RATIO) * value
                store(work, node + _VALUE, reach * value + kept * load(work, node + _VALUE))
        for i in range(size):
            store(out, pack * size + i, load(work, i * _PACKS + _VALUE))
