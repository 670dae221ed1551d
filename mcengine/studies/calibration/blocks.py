"""One estimator's fits as a stage. A block is a run of windows, and takes only the rows under them."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mcengine.engine.calls import later
from mcengine.engine.plan import Block, FromStage, Stage, Variable
from mcengine.engine.workshop import Workshop
from mcengine.estimators.base import Estimates
from mcengine.estimators.driver import estimate
from mcengine.estimators.status import Status
from mcengine.estimators.variables import attributes
from mcengine.studies.calibration.fitters import POOL, Fitter, Inputs
from mcengine.studies.calibration.inputs.market import Market
from mcengine.studies.calibration.parts import ClientParts, Parts
from mcengine.studies.calibration.shares import Share, own_share, share_of
from mcengine.studies.calibration.windows import Windows
from mcengine.studies.shared.estimator_choices import revision_key

WHOLE_OUTPUTS = {"status": "int8", "observations": "int32"}
_BLOCK_SECONDS = 0.1
_MOST_FITS_A_BLOCK = 2**15
_MOST_ROWS_A_BLOCK = 2**18


class Tried(NamedTuple):
    """The firm-dates that are fitted."""

    before: np.ndarray
    """How many precede each firm's, and then how many there are."""
    rows: int
    """The sum of their windows' lengths."""


def count_tried(parts: ClientParts, workshop: Workshop) -> Tried:
    if not workshop.is_distant:
        return _summed([_counted(parts.whole().windows)])
    sent = later(_same, parts)
    counts = [later(_count_part, sent, firms) for firms in parts.runs(parts.firms_a_part())]
    return workshop.evaluate("windows", later(_summed, counts))


def _same(parts: Parts) -> Parts:
    return parts


def _count_part(parts: Parts, firms: slice) -> tuple[np.ndarray, int]:
    return _counted(parts.part(firms).windows)


def _counted(windows: Windows) -> tuple[np.ndarray, int]:
    is_tried = windows.status == Status.OK
    return is_tried.sum(axis=1), int((windows.stop - windows.start)[is_tried].sum())


def _summed(counts: list[tuple[np.ndarray, int]]) -> Tried:
    return Tried(np.cumsum(np.concatenate([[0], *(fits for fits, _ in counts)])), sum(rows for _, rows in counts))


def fit_share(
    fitter: Fitter, share: Share, on_error: Callable[[str], None] = lambda _: None, groups: np.ndarray | None = None
) -> Estimates:
    options = replace(fitter.options(share.inputs, share.stop - 1), groups=groups)
    return estimate(fitter.estimator(on_error), share.data(), options)


def _compute(fitter: Fitter, block: Block, given: tuple[Share, int, int]) -> Estimates:
    return fit_share(fitter, own_share(*given))


def _block_share(estimator: int, before: np.ndarray, length: int, parts: Any, block: Block) -> tuple[Share, int, int]:
    return parts.block_share(block, estimator, before, length)


def _describe(firms: list[str], before: np.ndarray, block: Block) -> str:
    ends = np.searchsorted(before, [block["fit"].start, block["fit"].stop - 1], side="right") - 1
    return " to ".join(dict.fromkeys(firms[end] for end in ends))


def stage_name(label: str, place: int) -> str:
    return f"fits_{label}" if re.fullmatch(r"[a-z][a-z0-9_]{0,40}", label) else f"fits_{place + 1}"


def fit_stage(
    name: str, fitter: Fitter, place: int, market: Market, parts: Parts, tried: Tried, block_scale: int
) -> Stage:
    estimator, fits = fitter.choice.estimator(), int(tried.before[-1])
    rows = tried.rows / fits
    new_rows = min(rows, len(market.day) / fits)
    most = min(_BLOCK_SECONDS / (estimator.cost * rows), _MOST_FITS_A_BLOCK, _MOST_ROWS_A_BLOCK / new_rows)
    blocks = -(-fits // (block_scale * max(int(most), 1)))
    length = -(-fits // blocks)
    return Stage(
        name,
        dims={"fit": fits},
        split={"fit": length},
        variables=_variables(fitter, "fit"),
        compute=_compute,
        inputs=fitter,
        key=revision_key([fitter.choice], fitter.default),
        block_inputs=FromStage(parts, partial(_block_share, place, tried.before, length)),  # type: ignore[arg-type]
        describe=partial(_describe, market.firms, tried.before),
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
