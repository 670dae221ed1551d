"""The two stages: exact values by loan, and simulated paths."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcengine.engine.plan import Block, Stage, Variable
from mcengine.portfolio.periods.book import PeriodBook
from mcengine.portfolio.periods.ledger import CREDIT_SUMS
from mcengine.studies.portfolio import keys
from mcengine.studies.portfolio.stages import blocks_a_shard

_BLOCK_NANOSECONDS = 4e8
_SLOWER_THAN_RECKONED = 2
"""Paths take this much longer than their rough cost, which cannot change as it sets the length of stored blocks."""
_FEWEST_PATHS, _FEWEST_LOANS = 256, 16
_MOST_BLOCK_VALUES = 1 << 19
_ARRAYS_OF_LOANS = 4
"""Exact values need this many times the memory that as many simulated ones do."""


class Run(NamedTuple):
    seed: np.uint64
    books: Sequence[PeriodBook]


def _block_length(nanoseconds: float, fewest: int, values: int) -> int:
    wanted = min(_BLOCK_NANOSECONDS / nanoseconds, _MOST_BLOCK_VALUES / values)
    return max(2 ** round(math.log2(wanted)), fewest)


def _shared_dims(run: Run, labels: Sequence[str]) -> dict:
    book = run.books[0]
    ratings = {"rating": book.rated.states} if book.rated else {}
    return {"case": labels, "period": np.arange(1, book.contracts.periods + 1)} | ratings


def exact_stage(run: Run, labels: Sequence[str], block_scale: int) -> Stage:
    contracts = run.books[0].contracts
    periods = max(contracts.periods, math.ceil(contracts.repayment.lives.max()))
    cost = periods * (150 + max(movers.exact_nanoseconds for book in run.books for movers in book.movers))
    length = _block_length(cost, _FEWEST_LOANS, _ARRAYS_OF_LOANS * periods)
    variables = {
        "pd": Variable(("case", "period", "loan"), attrs={"long_name": "probability of default in the period"}),
        "loss": Variable(("case", "period", "loan"), attrs={"long_name": "expected loss of the period"}),
        "credit_loss": Variable(("case", "term", "loan"), attrs={"long_name": "discounted expected loss"}),
    }
    if run.books[0].rated:
        variables["rating_counts"] = Variable(("case", "period", "rating", "loan_block"))
    return Stage(
        "exact",
        dims=_shared_dims(run, labels) | {"term": ["12_month", "lifetime"], "loan": len(contracts.groups)},
        split={"case": 1, "loan": block_scale * length},
        variables=variables,
        compute=_expect,
        inputs=run,
        key=keys.digest("exact"),
        blocks_a_shard=blocks_a_shard(length * cost),
    )


def _expect(run: Run, block: Block) -> dict[str, np.ndarray]:
    found = run.books[block["case"].start].expected(block["loan"])
    return {name: values[None] for name, values in found._asdict().items() if values.size}


def loss_stage(run: Run, labels: Sequence[str], paths: int, block_scale: int) -> Stage:
    contracts, dims = run.books[0].contracts, _shared_dims(run, labels)
    variables = {
        "loss": Variable(("case", "period", "path"), attrs={"long_name": "cumulative loss"}),
        "defaults": Variable(("case", "period", "path"), "int32", {"long_name": "firms that default in the period"}),
    }
    for name, dim, size in (
        ("group_sums", "group", contracts.group_count),
        ("rating_sums", "rating", dims.get("rating")),
    ):
        if size:
            dims |= {"power": [1, 2], dim: size}
            variables[name] = Variable(("case", "power", "period", dim, "path_block"))
    if len(contracts.tallied):
        dims |= {"loan": contracts.tallied, "tally": CREDIT_SUMS + contracts.periods}
        variables["tallies"] = Variable(("case", "loan", "tally", "path_block"))
    cost = max(book.nanoseconds for book in run.books)
    length = _block_length(cost, _FEWEST_PATHS, contracts.periods)
    return Stage(
        "losses",
        dims=dims | {"path": paths},
        split={"case": 1, "path": block_scale * length},
        variables=variables,
        compute=_simulate,
        inputs=run,
        key=keys.digest("losses"),
        blocks_a_shard=blocks_a_shard(_SLOWER_THAN_RECKONED * length * cost),
    )


def _simulate(run: Run, block: Block) -> dict[str, np.ndarray]:
    paths = np.arange(block["path"].start, block["path"].stop, dtype=np.uint64)
    found = run.books[block["case"].start].simulate(run.seed, paths)
    return {name: values[None] for name, values in found._asdict().items() if values.size}
