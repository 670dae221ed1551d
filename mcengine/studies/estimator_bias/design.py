"""What a study measures, and how its draws are laid out in blocks."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mcengine.engine.plan import PER_BLOCK, Stage, Variable
from mcengine.estimators.custom import further_parameters
from mcengine.estimators.variables import attributes, long_name
from mcengine.models.assets.custom.model import CustomProcess
from mcengine.studies.estimator_bias.scenario import Assumptions, Population, borrowing_days, steps_of
from mcengine.studies.estimator_bias.truths import leland_toft
from mcengine.studies.shared.estimator_choices import EstimatorChoice, revision_key
from mcengine.studies.shared.grid import Cell, Grid

# Statuses beside those of a fit. Only the second is a failure.
LEFT_OUT, PROCESS_RAISED = -1, 127
NO_INTERVAL = -1
# How the outputs end that an estimator's table asks for, and that the summary adds up.
ON_REQUEST = ("_covariance", "failed_resamples")
TRACEBACK_BYTES = 4000

_OF_LIKELIHOODS = ("log_likelihood", "likelihood_ratio_p")
_BLOCK_SECONDS = 0.1
_LONGEST_BLOCK = 4096
_EFFICIENT_BATCH = 256
_MOST_CELLS_IN_BLOCK = 64
_MOST_FITS_IN_BLOCK = 1 << 17


@dataclass(frozen=True)
class Quantity:
    """An output of a fit, measured against the truth."""

    output: str
    is_error: bool
    """Where the truth differs from one replication to the next, the draws hold the errors."""

    @property
    def name(self) -> str:
        return f"{self.output}_{'error' if self.is_error else 'hat'}"

    @property
    def long_name(self) -> str:
        return f"{'error in the' if self.is_error else 'estimated'} {long_name(self.output)}"

    @property
    def covered(self) -> str:
        return f"{self.output}_covered"

    @property
    def standard_error(self) -> str:
        return f"{self.output}_se"

    @property
    def truth(self) -> str:
        return f"true_{self.output}"


@dataclass(frozen=True)
class Design:
    """All that a block needs."""

    seed: int
    default: str
    grid: Grid
    choices: list[EstimatorChoice]
    estimators_for: Mapping[str, list[str]]
    block_scale: int
    errors: Sequence[str]
    """Those asked for, beside the errors in the assets and the PD."""
    assumptions: Mapping[str, Assumptions]

    @property
    def population(self) -> Population | None:
        return self.grid.cells[0].values["population"]

    def fitting(self, model: str) -> dict[int, EstimatorChoice]:
        """The estimators of the model with this label, by their place among all."""
        chosen = self.estimators_for.get(model)
        return {place: one for place, one in enumerate(self.choices) if chosen is None or one.label in chosen}

    @cached_property
    def quantities(self) -> list[Quantity]:
        further = (name for one in self.choices for name in further_parameters(one.estimator()))
        varying = {"asset", "pd", *self.errors}
        if self.population and self.population.volatility:
            varying.add("volatility")
        if self.population and any(cell.model._kind == leland_toft.KIND for cell in self.grid.cells):
            varying |= {"barrier", "coupon"}
        names = dict.fromkeys(["drift", "volatility", "asset", "pd", *self.errors, *further])
        return [Quantity(name, name in varying) for name in names]

    @cached_property
    def runs_own_code(self) -> bool:
        own_process = any(isinstance(cell.model, CustomProcess) for cell in self.grid.cells)
        return own_process or any(one.own for one in self.choices)

    @property
    def dims(self) -> dict[str, list[Any]]:
        labels = [one.label for one in self.choices]
        return {"model": self.grid.dims["model"], "estimator": labels} | dict(self.grid.dims)

    @cached_property
    def per_fit(self) -> dict[str, Variable]:
        """The variables of the draws that have one value for each fit."""
        dims, outputs = (
            (*self.dims, "replication"),
            {name for one in self.choices for name in one.estimator().outputs},
        )
        if "spread_low" in outputs:  # the debt's interval follows from the spread's
            outputs.add("debt_value_low")
        variables = {one.name: Variable(dims, attrs={"long_name": one.long_name}) for one in self.quantities}
        for one in self.quantities:
            if f"{one.output}_low" in outputs:
                flags = {"flag_values": [NO_INTERVAL, 0, 1], "flag_meanings": "no_interval missed covered"}
                level = "" if any(choice.level for choice in self.choices) else "95% "
                about = f"whether the {level}interval holds the true {long_name(one.output)}"
                variables[one.covered] = Variable(dims, "int8", {"long_name": about, **flags})
        # Each variable adds files to a store, so those of the assets and the PD are kept only on request.
        kept = [one.standard_error for one in self.quantities if self.errors or one.output not in ("asset", "pd")]
        # An error has lost the digits of a PD that is far below the truth, and a ranking needs them.
        for name in [*kept, *_OF_LIKELIHOODS, *["pd"] * bool(self.population)]:
            if name in outputs:
                variables[name] = Variable(dims, attrs=attributes(name))
        for name in sorted(name for name in outputs if name.endswith(ON_REQUEST)):
            variables[name] = Variable(dims, attrs=attributes(name))
        return variables | {"status": Variable(dims, "int8", _status_attributes())}

    @property
    def per_firm(self) -> dict[str, Variable]:
        dims = (*self.grid.dims, "replication")
        names = [one.output for one in self.quantities if one.is_error]
        names += ["debt"] * bool(self.population and self.population.leverage)
        return {f"true_{name}": Variable(dims, attrs={"long_name": f"true {long_name(name)}"}) for name in names}

    def stage(self, replications: int, compute: Callable[..., Any]) -> Stage:
        split, variables = self._split(), self.per_firm | self.per_fit
        dims: dict[str, Any] = self.dims | {"replication": replications}
        if self.runs_own_code:
            dims |= {"code": len(self.choices) + 1, "byte": TRACEBACK_BYTES}
            about = {"long_name": "each block's first traceback in UTF-8, of each estimator and then of the process"}
            variables["traceback"] = Variable((*(dim + PER_BLOCK for dim in split), "code", "byte"), "uint8", about)
        key = revision_key(self.choices, self.default, [cell.model._kind for cell in self.grid.cells])
        return Stage("draws", dims, split, variables, compute, inputs=self, key=key, blocks_a_shard=8)

    def _split(self) -> dict[str, int]:
        """A dimension along which some model is only repeated stays whole, so that the model is computed once."""
        grid = self.grid
        costs = {
            model: sum(one.estimator().cost for one in self.fitting(model).values()) for model in grid.dims["model"]
        }
        seconds = max(_seconds(cell, costs[cell.label], self.default) for cell in grid.cells)
        swept = {dim: len(labels) for dim, labels in grid.dims.items() if dim != "model"}
        firsts = [grid.cells[row.flat[0]] for row in grid.index.reshape(len(grid.index), -1)]
        shared = [dim for dim in swept if all(dim in cell.swept for cell in firsts)]
        cells = math.prod(length for dim, length in swept.items() if dim not in shared)
        room = min(_MOST_CELLS_IN_BLOCK, _BLOCK_SECONDS / _EFFICIENT_BATCH / seconds)
        split = {"model": 1}
        for dim in shared:
            split[dim] = int(np.clip(room // cells, 1, swept[dim]))
            cells *= split[dim]
        most = min(_LONGEST_BLOCK, _BLOCK_SECONDS / seconds / cells, _MOST_FITS_IN_BLOCK / cells / len(self.choices))
        return split | {"replication": self.block_scale << max(int(most).bit_length() - 1, 0)}


def _seconds(cell: Cell, per_observation: float, default: str) -> float:
    """The rough cost of one replication."""
    is_gbm = cell.model._kind == "gbm"
    pricing = 3e-7 if cell.values["barrier"] is not None else 1e-8 if is_gbm else 1e-7
    true_pd = 0.0 if is_gbm else 1e-5 if default == "maturity" else 5e-3
    borrowing = len(borrowing_days(cell.values)) * (2e-4 if cell.model._kind == "cev" else 1e-5)
    drawing = 0.0 if cell.values["population"] is None else 6e-5
    if cell.model._kind == leland_toft.KIND:
        pricing, true_pd, drawing = 3e-7, 0.0, 10 * drawing
    return (steps_of(cell.values) + 1) * (per_observation + pricing) + true_pd + borrowing + drawing


def _status_attributes() -> dict[str, Any]:
    of_fit = attributes("status")
    return of_fit | {
        "flag_values": [*of_fit["flag_values"], PROCESS_RAISED, LEFT_OUT],
        "flag_meanings": f"{of_fit['flag_meanings']} process_raised left_out",
    }
