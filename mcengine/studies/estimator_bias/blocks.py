"""One block of draws: simulate its replications in each of its cells, and fit them with every estimator."""

import dataclasses

import numpy as np
from numpy import ndarray

from mcengine.engine.plan import Block
from mcengine.estimators.base import CONTRACT, Estimates, Estimator, Options
from mcengine.estimators.driver import estimate
from mcengine.estimators.sample import Sample
from mcengine.estimators.status import Status
from mcengine.models.assets.custom.model import ProcessRaised
from mcengine.studies.estimator_bias.design import LEFT_OUT, NO_INTERVAL, PROCESS_RAISED, TRACEBACK_BYTES, Design
from mcengine.studies.estimator_bias.firms import (
    Firms,
    path_key,
    simulate_assets,
    simulate_firms,
    true_parameter,
    true_payout,
)
from mcengine.studies.estimator_bias.scenario import Assumptions, steps_of
from mcengine.studies.estimator_bias.true_credit import true_credit
from mcengine.studies.estimator_bias.truths import leland_toft
from mcengine.studies.shared.estimator_choices import EstimatorChoice
from mcengine.studies.shared.grid import Cell

_BATCH_VALUES = 1 << 19


def compute_block(design: Design, block: Block) -> dict[str, ndarray]:
    places = design.grid.index[tuple(block.get(dim, slice(None)) for dim in design.grid.dims)]
    numbers, spread = np.unique(places, return_inverse=True)
    work = _Work(design, numbers, range(block["replication"].start, block["replication"].stop))
    work.run()
    spread = spread.reshape(places.shape)
    values = {name: work.values[name][spread] for name in design.per_firm}
    values |= {name: np.moveaxis(work.values[name][spread], -2, 1) for name in design.per_fit}
    if design.runs_own_code:
        texts = (
            text.encode(errors="replace").ljust(TRACEBACK_BYTES, b"\0")[:TRACEBACK_BYTES] for text in work.tracebacks
        )
        values["traceback"] = np.array([np.frombuffer(text, np.uint8) for text in texts])
    return values


class _Work:
    """A block's values over (distinct cell, estimator, replication), as they are filled in."""

    def __init__(self, design: Design, numbers: ndarray, replications: range) -> None:
        self.design, self.replications = design, replications
        self.cells = [design.grid.cells[number] for number in numbers]
        self.tracebacks = [""] * (len(design.choices) + 1)
        self.values = {name: np.full((len(numbers), len(replications)), np.nan) for name in design.per_firm}
        for name, variable in design.per_fit.items():
            blank = LEFT_OUT if name == "status" else NO_INTERVAL if variable.dtype == "int8" else np.nan
            self.values[name] = np.full((len(numbers), len(design.choices), len(replications)), blank, variable.dtype)

    def run(self) -> None:
        sharing: dict[object, list[int]] = {}
        for row, cell in enumerate(self.cells):
            sharing.setdefault(path_key(cell), []).append(row)
        for rows in sharing.values():
            size = max(1, _BATCH_VALUES // (steps_of(self.cells[rows[0]].values) + 1))
            for first in range(0, len(self.replications), size):
                self._run_batch(rows, self.replications[first : first + size])

    def _run_batch(self, rows: list[int], which: range) -> None:
        """Cells that share their asset paths. If a user's process raises, single replications are tried alone."""
        seed, asset = self.design.seed, None
        for row in rows:
            try:
                asset = simulate_assets(self.cells[row], seed, which) if asset is None else asset
                firms = simulate_firms(self.cells[row], seed, which, asset)
                truth = self._truth(firms)
            except ProcessRaised as error:
                if len(which) == 1:
                    places = list(self.design.fitting(self.cells[row].label))
                    self.values["status"][row, places, which.start - self.replications.start] = PROCESS_RAISED
                    self._keep_traceback(-1, row, which.start, str(error))
                for replication in which if len(which) > 1 else ():
                    self._run_batch([row], range(replication, replication + 1))
            else:
                self._fit(row, np.array(which), firms, truth)

    def _truth(self, firms: Firms) -> Estimates:
        """All that differs from one replication to the next."""
        known = {"asset": firms.true_asset[:, -1], "debt": firms.true_debt[:, -1]}
        known |= {"pd": firms.true_pd(self.design.default)} | (true_credit(firms) if self.design.errors else {})
        return {
            name: np.broadcast_to(known[name] if name in known else true_parameter(firms.cell, name), len(firms.equity))
            for name in (variable.removeprefix("true_") for variable in self.design.per_firm)
        }

    def _fit(self, row: int, which: ndarray, firms: Firms, truth: Estimates) -> None:
        for name, values in truth.items():
            self.values[f"true_{name}"][row, which - self.replications.start] = values
        sample, cell = firms.sample(), firms.cell
        if cell.values["survivors_only"]:
            kept = firms.survived
            sample, which, truth = sample.take(kept), which[kept], {name: truth[name][kept] for name in truth}
        for place, choice in self.design.fitting(cell.label).items() if len(which) else ():
            raised: list[str] = []
            estimator = choice.estimator(raised.append)
            options = choice.options(horizon=cell.values["horizon"], default=self.design.default)
            options = options.with_(seed=self.design.seed, streams=which.astype(np.uint64))
            seen = _as_assumed(sample, self.design.assumptions.get(choice.label))
            if estimator.model == cell.model._kind == leland_toft.KIND:
                seen, options = _with_true_contract(seen, options, firms, self.design.assumptions.get(choice.label))
            if "barrier_is_debt" in estimator.extras and cell.values["barrier"] is not None:
                barrier = np.broadcast_to(true_parameter(cell, "barrier"), len(firms.equity))[seen.windows[:, 0]]
                options = options.with_(fixed={"barrier": barrier, **options.fixed})
            found = estimate(estimator, seen, _on_true_scale(options, estimator, cell))
            if "debt_value" in self.design.errors and "debt_value" not in found:
                found |= _debt_value(sample, found)
            if raised:
                self._keep_traceback(place, row, which[found["status"] == Status.ESTIMATOR_RAISED][0], raised[0])
            if "drift" not in estimator.parameters:  # then it is only what the PD assumed
                found["drift"] = np.where(found.get("drift_estimated", 0) == 1, found["drift"], np.nan)
            for name, values in self._measured(choice, found, truth, row).items():
                self.values[name][row, place, which - self.replications.start] = values

    def _measured(self, choice: EstimatorChoice, found: Estimates, truth: Estimates, row: int) -> Estimates:
        measured = {name: found[name] for name in self.design.per_fit if name in found}
        for quantity in self.design.quantities:
            name = quantity.output
            if name not in found:
                continue
            true = truth[name] if quantity.is_error else true_parameter(self.cells[row], name)
            measured[quantity.name] = found[name] - true if quantity.is_error else found[name]
            if f"{name}_low" in found and name not in choice.fixed:
                measured[quantity.covered] = _covered(true, found[f"{name}_low"], found[f"{name}_high"])
        return measured

    def _keep_traceback(self, place: int, row: int, replication: int, text: str) -> None:
        if not self.tracebacks[place]:
            heading = f"Replication {replication} of {self.cells[row]}:\n"
            tail = text.encode(errors="replace")[-(TRACEBACK_BYTES * 3 // 4) :]  # the cause comes last
            self.tracebacks[place] = heading + tail.decode(errors="ignore")


def _as_assumed(sample: Sample, assumptions: Assumptions | None) -> Sample:
    if assumptions is None:
        return sample
    maturity = sample.maturity if assumptions.maturity is None else assumptions.maturity
    return sample.replace(debt=sample.debt * (assumptions.debt_scale or 1.0), maturity=maturity)


def _debt_value(sample: Sample, found: Estimates) -> Estimates:
    """The reported debt at the estimated spread, whatever maturity or default point the estimator assumed."""
    debt, rate, maturity = (sample.last(name) for name in ("debt", "rate", "maturity"))
    spreads = {"debt_value": "spread", "debt_value_low": "spread_high", "debt_value_high": "spread_low"}
    return {name: debt * np.exp(-(rate + found[one]) * maturity) for name, one in spreads.items() if one in found}


def _with_true_contract(
    sample: Sample, options: Options, firms: Firms, assumptions: Assumptions | None
) -> tuple[Sample, Options]:
    """Leland and Toft's estimator knows the payout, and each term of the debt that it is not told to assume."""
    cell, terms = firms.cell, {name: true_parameter(firms.cell, name) for name in CONTRACT}
    terms["maturity"] = (assumptions and assumptions.maturity) or cell.model.maturity or np.inf
    if np.ndim(terms["coupon"]):
        terms["coupon"] = terms["coupon"][sample.windows[:, 0]]
    return sample.replace(payout=true_payout(cell)), options.with_(fixed=terms | dict(options.fixed))


def _on_true_scale(options: Options, estimator: Estimator, cell: Cell) -> Options:
    """A CEV volatility can be set beside the true one only if both refer to the same assets."""
    if "reference_asset" not in estimator.fixable:
        return options
    reference = np.nan_to_num(true_parameter(cell, "reference_asset"), nan=cell.values["asset"])
    return dataclasses.replace(options, fixed={"reference_asset": float(reference), **options.fixed})


def _covered(true: ndarray | float, low: ndarray, high: ndarray) -> ndarray:
    """An interval may be narrower than rounding: that of the assets is, when the debt is safe."""
    slack = 1e-12 * np.abs(true)
    return np.where(np.isnan(true + low + high), NO_INTERVAL, (low - slack <= true) & (true <= high + slack))
