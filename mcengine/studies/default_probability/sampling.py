"""The ways of sampling: where each draws from, and which paths make one independent unit."""

from typing import TypeVar

from mcengine.kernels.draws import AntitheticDraws, Draws
from mcengine.kernels.sobol import SCRAMBLES, SobolDraws
from mcengine.simulation.sampler import Sampler

AnySampler = TypeVar("AnySampler", bound=Sampler)


def draws_for(sampling: str, seed: int) -> Draws:
    return {"antithetic": AntitheticDraws, "sobol": SobolDraws}.get(sampling, Draws)(seed)


def sampler_on_grid(sampler: AnySampler, sampling: str, steps_per_year: int | None) -> AnySampler:
    """Sobol points and tilts are laid out for paths that are drawn step by step."""
    return sampler.on_grid(steps_per_year) if steps_per_year and sampling in ("plain", "antithetic") else sampler


def whole_paths(sampling: str, paths: int) -> int:
    """Rounded up to whole pairs, or to equally many points in every scramble."""
    multiple = {"antithetic": 2, "sobol": SCRAMBLES}.get(sampling, 1)
    return -(-paths // multiple) * multiple


def replicates(sampling: str) -> int:
    """How many separate sums a block must keep."""
    return SCRAMBLES if sampling == "sobol" else 1
