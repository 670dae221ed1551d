"""Tables of a default-probability study."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcengine.report.view import Table

_ORDER = ("pd", "pd_se", "pd_low", "pd_high", "pd_exact", "z_score", "defaults", "paths", "lgd", "lgd_se", "lgd_exact")
_BASIS_POINTS = 1e4


def tidy(summary: xr.Dataset) -> pd.DataFrame:
    return _cells(summary).reset_index()


def tables(summary: xr.Dataset) -> list[Table]:
    cells = _cells(summary)
    scenario = summary.attrs["scenario"]
    found = []
    for rule in summary["default"].values.tolist():
        rows = cells.xs(rule, level="default")
        found.append(_probabilities(rows, rule, scenario))
        if rows["lgd"].max() > 0 or "spread" in rows:
            found.append(_losses(rows, rule_words(rule, scenario)))
    return found


def _cells(summary: xr.Dataset) -> pd.DataFrame:
    """Without the cells whose rule has no meaning for their model."""
    frame = summary.to_dataframe(dim_order=list(summary["pd"].dims))
    frame = frame[[*_ORDER, *sorted(set(frame) - set(_ORDER))]]
    return frame[frame["pd"].notna()].astype({"defaults": "int64", "paths": "int64"})


def rule_words(rule: str, scenario: Mapping[str, Any]) -> str:
    return {
        "maturity": "at maturity",
        "first_passage": "by first passage",
        "monitored": f"monitored {scenario['steps_per_year']} times a year",
    }.get(rule, "by each model's own rule")


def _probabilities(rows: pd.DataFrame, rule: str, scenario: Mapping[str, Any]) -> Table:
    frame = pd.DataFrame(
        {"PD": rows["pd"], "s.e.": rows["pd_se"], "95% low": rows["pd_low"], "95% high": rows["pd_high"]}
    )
    if rows["pd_exact"].notna().any():
        frame["exact"], frame["z"] = rows["pd_exact"], rows["z_score"]
    count = " to ".join(f"{paths:,}" for paths in dict.fromkeys([rows["paths"].min(), rows["paths"].max()]))
    unseen = (rows["defaults"] == 0) & (rows["pd_high"] > 0)
    if unseen.any():
        frame[""] = np.where(unseen, "*", "")
    title = f"Probability of default {rule_words(rule, scenario)}: {count} paths, {scenario['sampling']} sampling"
    return Table(title, frame, {"s.e.": ".1e", "z": ".2f"}, list(_notes(rows, unseen.any())))


def _notes(rows: pd.DataFrame, unseen: bool) -> Iterator[str]:
    if unseen:
        yield "* No defaults were seen. The PD is not zero: it is below the upper end of the interval."
    if rows["pd_exact"].isna().any() and rows["pd_exact"].notna().any():
        yield "An exact value is left out where there is no closed form."


def _losses(rows: pd.DataFrame, when: str) -> Table:
    frame = pd.DataFrame({"LGD": rows["lgd"], "LGD s.e.": rows["lgd_se"], "exact LGD": rows["lgd_exact"]})
    title = "Loss given default"
    if "spread" in rows:
        title += ", and credit spread in basis points"
        for label, name in {"spread": "spread", "spread s.e.": "spread_se", "exact spread": "spread_exact"}.items():
            frame[label] = rows[name] * _BASIS_POINTS
    formats = {"LGD": ".4f", "LGD s.e.": ".4f", "exact LGD": ".4f", "spread s.e.": ".2g"}
    return Table(f"{title}: default {when}", frame.dropna(axis="columns", how="all"), formats)
