"""What a study hands to the engine: stages of labelled blocks, and a summary of their results."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import xarray as xr

PER_BLOCK = "_block"

Block = dict[str, slice]
"""A block's place: for each split dimension, the positions that it covers."""


@dataclass(frozen=True)
class Variable:
    """A numeric array that blocks fill in.

    For every split dimension ``d`` of its stage it has either ``d`` itself, or ``d_block``, which holds one
    entry a block (a partial sum, say). So each block owns exactly one chunk of it.
    """

    dims: tuple[str, ...]
    dtype: str = "float64"
    attrs: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Stage:
    """One zarr group, filled by independent blocks.

    ``compute(inputs, block)`` is a pure module-level function. It returns every variable's values on the block,
    in the variable's dimension order; ``_block`` axes may be left out. With ``block_inputs``, it is called as
    ``compute(inputs, block, block_inputs(block))``. It reads no file: workers may see none.
    """

    name: str
    dims: Mapping[str, int | Sequence[Any] | np.ndarray]
    """Each dimension's length, or its labels."""
    split: Mapping[str, int]
    """Block length along each split dimension. It must not depend on a count that can be extended."""
    variables: Mapping[str, Variable]
    compute: Callable[..., Mapping[str, Any]]
    inputs: Any = None
    """Sent once to each worker, by cloudpickle."""
    block_inputs: Callable[[Block], Any] | None = None
    """Called on the client just before a block is submitted: the block's own share of large data."""
    key: str = ""
    """A digest of whatever the blocks depend on besides the scenario. Blocks stored under another key are redone."""
    describe: Callable[[Block], str] | None = None
    """Names a block's cell in messages, where the labels of its dimensions do not."""

    @cached_property
    def sizes(self) -> dict[str, int]:
        sizes = {dim: labels if isinstance(labels, int) else len(labels) for dim, labels in self.dims.items()}
        return sizes | {dim + PER_BLOCK: -(-sizes[dim] // length) for dim, length in self.split.items()}

    @cached_property
    def grid(self) -> dict[str, int]:
        """The number of blocks along each split dimension."""
        return {dim: self.sizes[dim + PER_BLOCK] for dim in self.split}

    @property
    def block_count(self) -> int:
        return math.prod(self.grid.values())

    def block(self, index: int) -> Block:
        """Blocks are numbered with the last split dimension running fastest."""
        spans = {}
        for dim, length in reversed(list(self.split.items())):
            index, position = divmod(index, self.grid[dim])
            spans[dim] = slice(position * length, min((position + 1) * length, self.sizes[dim]))
        return {dim: spans[dim] for dim in self.split}

    def blocks(self) -> Iterator[Block]:
        """Every block, in order."""
        return map(self.block, range(self.block_count))


class StageResult(Protocol):
    """A finished stage, read chunk by chunk so that memory stays bounded."""

    stage: Stage

    def read(self, variable: str, **where: slice) -> np.ndarray:
        """A variable, or the part of it within slices of its dimensions."""

    def read_block(self, variable: str, block: Block) -> np.ndarray:
        """One block's values, without ``_block`` axes."""


Results = Mapping[str, StageResult]


@dataclass(frozen=True)
class Summary:
    """What a finished store holds beside its stages."""

    root: xr.Dataset
    groups: Mapping[str, xr.Dataset] = field(default_factory=dict)
    """Further small datasets, by group name."""
    warnings: Sequence[str] = ()
    """Shown after the run, and kept in the store."""


class Study(Protocol):
    """A checked scenario. Building one raises every `InputError` that can be known before work starts."""

    scenario: Mapping[str, Any]
    """The resolved scenario as JSON values, defaults filled in. A store resumes only under the same one."""
    extendable: tuple[str, ...]
    """Top-level keys of `scenario` that a rerun may raise."""
    input_checksums: Mapping[str, str]
    """SHA-256 of each input, by its scenario key. Those keys' file paths may differ on a rerun."""
    cells: int
    """How many cases it answers, for a dry run."""

    def stages(self, results: Results) -> Iterator[Stage]:
        """Yield stages in order. After each yield, ``results[stage.name]`` is complete and can plan the next."""

    def summary(self, results: Results) -> Summary:
        """Merge the blocks, in their fixed order."""
