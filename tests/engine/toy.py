"""A study with no finance in it, whose right answers are sums of squares."""

import contextlib
import operator
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from mcengine.engine.driver import run_study
from mcengine.engine.plan import FromStage, Stage, Summary, Variable
from mcengine.engine.runtime.threads import ThreadExecutor
from mcengine.engine.store.backends.opening import open_storage


def squares(inputs, block):
    if block["item"].start in inputs["broken"]:
        raise ZeroDivisionError("a broken block")
    if inputs["before"]:
        inputs["before"](block["scale"].start, block["item"].start)
    inputs["calls"].append((block["scale"].start, block["item"].start))
    values = np.outer(inputs["scales"][block["scale"]], np.arange(block["item"].start, block["item"].stop) ** 2)
    return {"value": values, "total": values.sum(1), "nothing": np.zeros(len(values))}


def shares(total, block, values):
    return {"share": values / total}


def values_of(draws, block):
    return draws.read("value", **block).sum(0)


def row_total(row):
    return row.reduce(lambda draws, blocks: sum(draws.read_block("total", block)[0] for block in blocks), operator.add)


@dataclass
class Squares:
    count: int = 25
    scales: tuple = (1.0, 2.0)
    broken: tuple = ()
    before: object = None
    calls: list = field(default_factory=list)
    input_checksums: dict = field(default_factory=dict)
    further: dict = field(default_factory=dict)
    extendable = ("count",)

    @property
    def scenario(self):
        return {"study": "squares", "seed": 1, "count": self.count, "scales": list(self.scales), **self.further}

    def stages(self, results):
        yield Stage(
            "draws",
            dims={"scale": self.scales, "item": self.count},
            split={"scale": 1, "item": 10},
            variables={
                "value": Variable(("scale", "item")),
                "total": Variable(("item_block", "scale")),
                "nothing": Variable(("scale", "item_block"), "int32"),
            },
            compute=squares,
            inputs={"scales": np.array(self.scales), "broken": self.broken, "calls": self.calls, "before": self.before},
        )
        self.totals = results["draws"].each_row(row_total)
        total = sum(self.totals)
        yield Stage(
            "shares",
            dims={"item": self.count},
            split={"item": 7},
            variables={"share": Variable(("item",))},
            compute=shares,
            inputs=total,
            block_inputs=FromStage(results["draws"], values_of),
            key=repr(total),
        )

    def summary(self, results):
        root = xr.Dataset(
            {
                "total": ("scale", self.totals),
                "share_sum": results["shares"].read("share").sum(),
                "unknown": ("name", [np.nan, np.nan]),
            },
            coords={"scale": list(self.scales), "name": ["=1+1", "平安"], "unused": ("spare", [1, 2])},
        )
        return Summary(root, {"extra": xr.Dataset({"flag": ("name", np.array([0, 1], "int8"))})})


def run(study, path=None, executor=None, **options):
    storage = path and open_storage(path)
    return run_study(study, storage, executor or contextlib.nullcontext(ThreadExecutor(1)), **options)


def expected_totals(count, scales=(1.0, 2.0)):
    return [scale * (count - 1) * count * (2 * count - 1) / 6 for scale in scales]


def files_of(folder):
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in folder.rglob("*") if file.is_file()}
