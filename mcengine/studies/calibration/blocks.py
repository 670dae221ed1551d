"""One estimator's fits as a stage. A block is a run of windows, and is sent only the rows under them."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from mcengine.engine.plan import Block, Stage, Variable
from mcengine.estimators.base import Estimates
from mcengine.estimators.driver import estimate
from mcengine.estimators.sample import DAILY, OPTIONAL, Sample, Snapshot
from mcengine.estimators.variables import attributes
from mcengine.studies.calibration.inputs.market import Market
from mcengine.studies.shared.estimator_choices import EstimatorChoice, revision_key

WHOLE_OUTPUTS = {"status": "int8", "observations": "int32"}
_BLOCK_SECONDS = 0.1
_MOST_FITS_A_BLOCK = 2**15
_MOST_ROWS_A_BLOCK = 2**18


@dataclass(frozen=True)
class Fitter:
    choice: EstimatorChoice
    horizon: float
    default: str
    drift: float | None


@dataclass(frozen=True)
class Share:
    """Some rows of the market, and windows that count from the first of them."""

    inputs: dict[str, np.ndarray]
    start: np.ndarray
    stop: np.ndarray

    def data(self) -> Sample | Snapshot:
        if "equity_volatility" in self.inputs:
            names = self.inputs.keys() & {*DAILY, "equity_volatility", "payout"}
            return Snapshot(**{name: self.inputs[name][self.start] for name in names})
        windows = np.column_stack([np.zeros_like(self.start), self.start, self.stop])
        equity, debt, rate, maturity, step = (self.inputs[name] for name in (*DAILY, "step"))
        optional = {name: self.inputs[name] for name in OPTIONAL if name in self.inputs}
        return Sample(equity, debt, rate, maturity, step, windows, True, **optional)


def share_of(inputs: dict[str, np.ndarray], start: np.ndarray, stop: np.ndarray) -> Share:
    """For windows in rising order. Rows that lie under none of them are left out."""
    covered = np.append(start[0], stop[:-1])
    skipped = start[0] + np.cumsum(np.maximum(start - covered, 0))
    fresh = stop - np.maximum(start, covered)
    rows = np.arange(fresh.sum()) + np.repeat(skipped, fresh)
    return Share({name: values[rows] for name, values in inputs.items()}, start - skipped, stop - skipped)


def fit_share(fitter: Fitter, share: Share, on_error: Callable[[str], None] = lambda _: None) -> Estimates:
    drift = share.inputs["drift"][share.stop - 1] if "drift" in share.inputs else fitter.drift
    options = fitter.choice.options(horizon=fitter.horizon, default=fitter.default, drift=drift)
    return estimate(fitter.choice.estimator(on_error), share.data(), options)


def _compute(fitter: Fitter, block: Block, share: Share) -> Estimates:
    return fit_share(fitter, share)


def _block_share(market: Market, start: np.ndarray, stop: np.ndarray, block: Block) -> Share:
    return share_of(market.inputs, start[block["fit"]], stop[block["fit"]])


def _describe(firms: list[str], offsets: np.ndarray, start: np.ndarray, block: Block) -> str:
    ends = np.searchsorted(offsets, start[block["fit"]][[0, -1]], side="right") - 1
    return " to ".join(dict.fromkeys(firms[end] for end in ends))


def stage_name(label: str, place: int) -> str:
    return f"fits_{label}" if re.fullmatch(r"[a-z][a-z0-9_]{0,40}", label) else f"fits_{place + 1}"


def fit_stage(
    name: str, fitter: Fitter, market: Market, start: np.ndarray, stop: np.ndarray, block_scale: int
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
        variables={
            one: Variable(("fit",), WHOLE_OUTPUTS.get(one, "float64"), attributes(one)) for one in estimator.outputs
        },
        compute=_compute,
        inputs=fitter,
        key=revision_key([fitter.choice]),
        block_inputs=partial(_block_share, market, start, stop),
        describe=partial(_describe, market.firms, market.offsets, start),
    )
