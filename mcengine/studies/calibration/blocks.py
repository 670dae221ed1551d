"""One estimator's fits as a stage. A block is a run of windows, and is sent only the rows under them."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mcengine.engine.plan import Block, Stage, Variable
from mcengine.estimators.base import Estimates
from mcengine.estimators.driver import estimate
from mcengine.estimators.sample import DAILY, OPTIONAL, Sample, Snapshot
from mcengine.estimators.status import Status
from mcengine.estimators.variables import attributes
from mcengine.studies.calibration.fitters import POOL, Fitter, Inputs
from mcengine.studies.calibration.inputs.market import Market
from mcengine.studies.calibration.windows import Windows
from mcengine.studies.shared.estimator_choices import revision_key

WHOLE_OUTPUTS = {"status": "int8", "observations": "int32"}
_BLOCK_SECONDS = 0.1
_MOST_FITS_A_BLOCK = 2**15
_MOST_ROWS_A_BLOCK = 2**18


@dataclass(frozen=True)
class Share:
    """Some rows of the market, and windows that count from the first of them."""

    inputs: dict[str, np.ndarray]
    start: np.ndarray
    stop: np.ndarray

    def __reduce__(self) -> tuple[Any, ...]:
        """Debts, rates and terms seldom change, so they travel to a worker as runs of one value."""
        return _from_runs, ({name: _runs(values) for name, values in self.inputs.items()}, self.start, self.stop)

    def data(self) -> Sample | Snapshot:
        if "equity_volatility" in self.inputs:
            names = self.inputs.keys() & {*DAILY, "equity_volatility", "payout"}
            return Snapshot(**{name: self.inputs[name][self.start] for name in names})
        windows = np.column_stack([np.zeros_like(self.start), self.start, self.stop])
        # A whole market's constant takes the memory of one value, and keeps to that.
        inputs = {name: values if values.strides[0] else values[:1] for name, values in self.inputs.items()}
        equity, debt, rate, maturity, step = (inputs[name] for name in (*DAILY, "step"))
        optional = {name: inputs[name] for name in OPTIONAL if name in inputs}
        return Sample(equity, debt, rate, maturity, step, windows, True, **optional)


def _runs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray | int]:
    """Values, and how often each is repeated."""
    bits = values.view(f"u{values.itemsize}")
    changes = bits[1:] != bits[:-1]
    if 4 * np.count_nonzero(changes) >= len(values):
        return values, 1
    firsts = np.append(0, np.flatnonzero(changes) + 1)
    return values[firsts], np.diff(firsts, append=len(values))


def _from_runs(runs: dict[str, tuple[np.ndarray, np.ndarray | int]], start: np.ndarray, stop: np.ndarray) -> Share:
    return Share({name: np.repeat(*run) for name, run in runs.items()}, start, stop)


def share_of(inputs: dict[str, np.ndarray], start: np.ndarray, stop: np.ndarray) -> Share:
    """For windows in rising order. Rows that lie under none of them are left out."""
    covered = np.append(start[0], stop[:-1])
    skipped = start[0] + np.cumsum(np.maximum(start - covered, 0))
    fresh = stop - np.maximum(start, covered)
    rows = np.arange(fresh.sum()) + np.repeat(skipped, fresh)
    return Share({name: values[rows] for name, values in inputs.items()}, start - skipped, stop - skipped)


def fit_share(
    fitter: Fitter, share: Share, on_error: Callable[[str], None] = lambda _: None, groups: np.ndarray | None = None
) -> Estimates:
    options = replace(fitter.options(share.inputs, share.stop - 1), groups=groups)
    return estimate(fitter.estimator(on_error), share.data(), options)


def _compute(fitter: Fitter, block: Block, share: Share) -> Estimates:
    return fit_share(fitter, share)


def _block_share(inputs: Inputs, start: np.ndarray, stop: np.ndarray, block: Block) -> Share:
    return share_of(inputs, start[block["fit"]], stop[block["fit"]])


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
    return Stage(
        name,
        dims={"fit": len(start)},
        split={"fit": -(-len(start) // blocks)},
        variables=_variables(fitter, "fit"),
        compute=_compute,
        inputs=fitter,
        key=revision_key([fitter.choice]),
        block_inputs=partial(_block_share, inputs, start, stop),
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
        key=revision_key([fitter.choice]),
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
