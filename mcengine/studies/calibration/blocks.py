"""One estimator's fits as a stage. A block is a run of windows, and is sent only the rows under them."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mcengine.engine.plan import Block, Row, Stage, StageReader, StageResult, Variable
from mcengine.estimators.base import Estimates
from mcengine.estimators.driver import estimate
from mcengine.estimators.status import Status
from mcengine.estimators.variables import attributes
from mcengine.studies.calibration.fitters import POOL, Fitter, Inputs
from mcengine.studies.calibration.inputs.market import Market
from mcengine.studies.calibration.shares import BlockShares, Share, own_share, share_of
from mcengine.studies.calibration.windows import Windows
from mcengine.studies.shared.estimator_choices import revision_key

WHOLE_OUTPUTS = {"status": "int8", "observations": "int32"}
_BLOCK_SECONDS = 0.1
_MOST_FITS_A_BLOCK = 2**15
_MOST_ROWS_A_BLOCK = 2**18
_LEAST_FITS_READ_HERE = 1000


def fit_share(
    fitter: Fitter, share: Share, on_error: Callable[[str], None] = lambda _: None, groups: np.ndarray | None = None
) -> Estimates:
    options = replace(fitter.options(share.inputs, share.stop - 1), groups=groups)
    return estimate(fitter.estimator(on_error), share.data(), options)


def _compute(fitter: Fitter, block: Block, given: tuple[Share, int, int]) -> Estimates:
    return fit_share(fitter, own_share(*given))


def _describe(firms: list[str], offsets: np.ndarray, start: np.ndarray, block: Block) -> str:
    ends = np.searchsorted(offsets, start[block["fit"]][[0, -1]], side="right") - 1
    return " to ".join(dict.fromkeys(firms[end] for end in ends))


def stage_name(label: str, place: int) -> str:
    return f"fits_{label}" if re.fullmatch(r"[a-z][a-z0-9_]{0,40}", label) else f"fits_{place + 1}"


def fit_stage(
    name: str, fitter: Fitter, inputs: Inputs, market: Market, start: np.ndarray, stop: np.ndarray, block_scale: int
) -> Stage:
    estimator = fitter.choice.estimator()
    rows = float(np.mean(stop - start))
    new_rows = min(rows, len(market.day) / len(start))
    most = min(_BLOCK_SECONDS / (estimator.cost * rows), _MOST_FITS_A_BLOCK, _MOST_ROWS_A_BLOCK / new_rows)
    blocks = -(-len(start) // (block_scale * max(int(most), 1)))
    length = -(-len(start) // blocks)
    return Stage(
        name,
        dims={"fit": len(start)},
        split={"fit": length},
        variables=_variables(fitter, "fit"),
        compute=_compute,
        inputs=fitter,
        key=revision_key([fitter.choice], fitter.default),
        block_inputs=BlockShares(inputs, start, stop, length),
        describe=partial(_describe, market.firms, market.offsets, start),
    )


def _variables(fitter: Fitter, *dims: str) -> dict[str, Variable]:
    outputs = fitter.choice.estimator().outputs
    return {name: Variable(dims, WHOLE_OUTPUTS.get(name, "float64"), attributes(name)) for name in outputs}


def pooled_stage(
    name: str, fitter: Fitter, inputs: Inputs, windows: Windows, dates: np.ndarray, block_scale: int
) -> Stage:
    """A group's firms on one date are fitted together, so a block is every firm on a run of dates."""
    firms, count = windows.status.shape
    rows = max(float(((windows.stop - windows.start) * (windows.status == Status.OK)).sum()) / count, 1.0)
    most = min(_BLOCK_SECONDS / (fitter.choice.estimator().cost * rows), _MOST_FITS_A_BLOCK / firms)
    return Stage(
        name,
        dims={"firm": firms, "date": count},
        split={"date": min(block_scale * max(int(most), 1), count)},
        variables=_variables(fitter, "firm", "date"),
        compute=_compute_pooled,
        inputs=fitter,
        key=revision_key([fitter.choice], fitter.default),
        block_inputs=partial(_share_of_dates, inputs, windows),
        describe=partial(_describe_dates, dates),
    )


def _share_of_dates(inputs: Inputs, windows: Windows, block: Block) -> tuple[np.ndarray, Share | None]:
    """Which firms are tried on each of the block's dates, and their rows."""
    start, stop, status = (values[:, block["date"]] for values in (windows.start, windows.stop, windows.status))
    tried = status == Status.OK
    return tried, share_of(inputs, start[tried], stop[tried]) if tried.any() else None


def _compute_pooled(fitter: Fitter, block: Block, given: tuple[np.ndarray, Share | None]) -> Estimates:
    tried, share = given
    cells = {name: np.full(tried.shape, 0 if name in WHOLE_OUTPUTS else np.nan) for name in fitter.estimator().outputs}
    if share is not None:
        groups = share.inputs[POOL][share.stop - 1] * tried.shape[1] + np.nonzero(tried)[1]
        for name, values in fit_share(fitter, share, groups=groups).items():
            cells[name][tried] = values
    return cells


def _describe_dates(dates: np.ndarray, block: Block) -> str:
    return " to ".join(dict.fromkeys(map(str, dates[block["date"]][[0, -1]])))


def stored_fits(result: StageResult) -> Callable[[str], np.ndarray]:
    """A stage's outputs by name. Workers join small blocks, which cost the client more to read than to receive."""
    stage = result.stage
    if math.prod(stage.sizes[dim] for dim in stage.dims) >= _LEAST_FITS_READ_HERE * stage.block_count:
        return result.read
    return result.each_row(_joined_row)[0].pop


def _joined_row(row: Row) -> Estimates:
    return row.reduce(_read_run, _side_by_side)


def _read_run(reader: StageReader, blocks: list[Block]) -> Estimates:
    where = {dim: slice(span.start, blocks[-1][dim].stop) for dim, span in blocks[0].items()}
    return {name: reader.read(name, **where) for name in reader.stage.variables}


def _side_by_side(first: Estimates, second: Estimates) -> Estimates:
    return {name: np.concatenate([first[name], second[name]], axis=-1) for name in first}
