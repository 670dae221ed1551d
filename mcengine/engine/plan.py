"""What a study hands to the engine: stages of labelled blocks, and a summary of their results."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np
import xarray as xr

PER_BLOCK = "_block"

T = TypeVar("T")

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
    """The block's own share of large data. The client calls it just before a block is submitted, unless it is a
    `FromStage`."""
    key: str = ""
    """A digest of whatever the blocks depend on besides the scenario. Blocks stored under another key are redone."""
    former_keys: Sequence[str] = ()
    """Keys under which released code stored the very same blocks."""
    blocks_a_shard: int = 10
    """A shard is the work of one task, and should take about a second. Most blocks take a tenth of that."""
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


class StageReader(Protocol):
    """A finished stage, read chunk by chunk so that memory stays bounded."""

    stage: Stage
    """On a worker it has the stage's sizes and variables, but no labels and no inputs."""

    def read(self, variable: str, **where: slice) -> np.ndarray:
        """A variable, or the part of it within slices of its dimensions."""

    def read_block(self, variable: str, block: Block) -> np.ndarray:
        """One block's values, without ``_block`` axes."""


class Row(Protocol):
    """The blocks of a finished stage that differ only along its last split dimension."""

    number: int
    place: Block
    """Along the other split dimensions."""

    def reduce(self, leaf: Callable[[StageReader, list[Block]], T], merge: Callable[[T, T], T]) -> T:
        """One pass: `leaf` sums up each run of blocks, and `merge` joins neighbours in a fixed tree.

        Both go to the workers, so they should carry little, and what they return should not grow with the row.
        """


class StageResult(StageReader, Protocol):
    def each_row(self, summarise: Callable[[Row], T], rows: Iterable[int] | None = None) -> list[T]:
        """The way to read a stage that grows with the study: its blocks never come to the client.

        `summarise` may make several passes. It goes to a worker if rows are short, and otherwise runs on the client,
        for many rows at once.
        """


@dataclass(frozen=True)
class FromStage:
    """`block_inputs` that workers read for themselves from an earlier stage, where they can reach the store."""

    result: StageReader
    select: Callable[[StageReader, Block], Any]

    def __call__(self, block: Block) -> Any:
        return self.select(self.result, block)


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
    reading: list[str]
    """A line on each input, to follow the word "Read". The summary has them too, in the attribute of this name."""

    def stages(self, results: Results) -> Iterator[Stage]:
        """Yield stages in order. After each yield, ``results[stage.name]`` is complete and can plan the next."""

    def summary(self, results: Results) -> Summary:
        """Merge the blocks, in their fixed order."""
