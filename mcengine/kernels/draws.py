"""The random inputs of a tile of paths, under each way of sampling. Models ask for numbers and never know which."""

import numpy as np

from mcengine.kernels.random_fill import fill_normals, fill_uniforms, padded_rows, to_exponentials
from mcengine.kernels.random_gamma import to_gammas
from mcengine.kernels.random_purposes import Purpose

_TILE_VALUES = 1 << 17
_CACHE_LINE = 64


def tile_width(rows: int) -> int:
    """How many paths to take at a time: enough to dwarf the cost of Python's calls, few enough to stay in cache."""
    return 64 * min(max(round(_TILE_VALUES / rows / 64), 1), 128)


class Draws:
    """Independent draws over (step, path) for the current tile.

    The caller may overwrite an array. It stays valid until the next request for the same purpose, which reuses it.
    """

    mirrored = False
    """For a kernel that draws its own numbers: whether path 2k + 1 is the mirror image of path 2k, the plain path k."""

    def __init__(self, seed: int) -> None:
        self.seed = np.uint64(seed)
        self.start = self.width = 0
        self._buffers: dict[object, np.ndarray] = {}
        self._views: dict[object, np.ndarray] = {}

    def move(self, start: int, stop: int) -> None:
        """Turn to the paths from `start` up to `stop`."""
        self.start, self.width = start, stop - start

    def scratch(self, name: object, rows: int) -> np.ndarray:
        """Uninitialised room over (row, path). Reusing it saves the page faults of a fresh array in every tile."""
        view = self._views.get(name)
        if view is None or view.shape != (rows, self.width):
            size = rows * self.width
            if name not in self._buffers or len(self._buffers[name]) < size:
                raw = np.empty(size + _CACHE_LINE // 8)
                self._buffers[name] = raw[-raw.ctypes.data % _CACHE_LINE // 8 :]
            view = self._views[name] = self._buffers[name][:size].reshape(rows, self.width)
        return view

    def normals(self, purpose: int, rows: int) -> np.ndarray:
        out = self.scratch(purpose, padded_rows(rows))
        fill_normals(self.seed, int(purpose), np.uint64(self.start), rows, out)
        return out[:rows]

    def uniforms(self, purpose: int, rows: int) -> np.ndarray:
        out = self.scratch(purpose, padded_rows(rows))
        fill_uniforms(self.seed, int(purpose), np.uint64(self.start), rows, out)
        return out[:rows]

    def brownian(self, purpose: int, steps: np.ndarray) -> np.ndarray:
        """Standard normals that drive a Brownian motion over steps of these lengths."""
        return self.normals(purpose, len(steps))

    def exponentials(self, purpose: int, rows: int) -> np.ndarray:
        values = self.uniforms(purpose, rows)
        to_exponentials(values.reshape(-1))
        return values

    def gammas(self, shape: float, rows: int) -> np.ndarray:
        """Gamma variates of scale 1."""
        if shape == 1:
            return self.exponentials(Purpose.GAMMA_TEST, rows)
        values, tests = self.normals(Purpose.GAMMA, rows), self.uniforms(Purpose.GAMMA_TEST, rows)
        places = self.scratch(Purpose.GAMMA_RETRY, rows).reshape(-1).view(np.int64)
        to_gammas(self.seed, int(Purpose.GAMMA_RETRY), np.uint64(self.start), shape, values, tests, places)
        return values


class AntitheticDraws(Draws):
    """Path 2k is plain path k, and path 2k + 1 its mirror image. Tiles start and stop at even paths."""

    mirrored = True

    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        self._plain = Draws(seed)

    def move(self, start: int, stop: int) -> None:
        super().move(start, stop)
        self._plain.move(start // 2, stop // 2)

    def normals(self, purpose: int, rows: int) -> np.ndarray:
        return self._mirrored(purpose, self._plain.normals(purpose, rows), 0.0)

    def uniforms(self, purpose: int, rows: int) -> np.ndarray:
        return self._mirrored(purpose, self._plain.uniforms(purpose, rows), 1.0)

    def _mirrored(self, purpose: int, plain: np.ndarray, total: float) -> np.ndarray:
        out = self.scratch(purpose, len(plain))
        out[:, ::2] = plain
        np.subtract(total, plain, out=out[:, 1::2])
        return out
