"""Each variable of a portfolio's summary: its own dimensions, after those of the cases, and its long name."""

import re
from collections.abc import Container
from typing import Any

import numpy as np

from mcengine.studies.portfolio.scenario import Stress

_VARIABLES = {
    "expected_loss": ("", "expected loss"),
    "loss_deviation": ("", "standard deviation of the loss"),
    "expected_value": ("", "expected value at the horizon"),
    "expected_defaults": ("", "expected number of defaults"),
    "basel_capital": ("", "Basel II IRB capital"),
    "value_at_risk": ("level", "value at risk"),
    "expected_shortfall": ("level", "expected shortfall"),
    "economic_capital": ("level", "economic capital: value at risk less expected loss"),
    "tail_paths": ("level", "effective number of paths in the tail"),
    "exceedance_loss": ("point", "loss on the exceedance curve"),
    "exceedance_probability": ("point", "probability of a greater loss"),
    "threshold_probability": ("threshold", "probability of a loss above the threshold"),
    "default_count_probability": ("defaults", "probability of this number of defaults"),
    "tranche_loss": ("tranche", "expected share of the tranche that is lost"),
    "tranche_hit_probability": ("tranche", "probability that the tranche loses anything"),
    "pd": ("firm", "exact probability of default"),
    "shortfall_contribution": ("level firm", "contribution to expected shortfall"),
    "value_at_risk_contribution": ("level firm", "contribution to value at risk"),
    "expected_loss_contribution": ("firm", "contribution to expected loss"),
    "deviation_contribution": ("firm", "contribution to the standard deviation"),
    "tail_factor": ("level factor", "mean of the factor in the tail"),
    "tail_factor_deviation": ("level factor", "standard deviation of the factor in the tail"),
    "threshold_factor": ("threshold factor", "mean of the factor when the loss is above the threshold"),
    "tail_common_scale": ("level", "common scale of the t copula in the tail"),
    "threshold_common_scale": ("threshold", "common scale of the t copula when the loss is above the threshold"),
}
SUFFIXES = {
    "_se": "standard error of the {}",
    "_difference": "difference from base in the {}",
    "_low": "lower end of the 95% interval of the {}",
    "_high": "upper end of the 95% interval of the {}",
    "_exact": "exact {}",
    "_vasicek": "{} in Vasicek's limit",
}
_DIMENSIONS = ("stress", "model", "horizon", "level", "firm", "factor", "threshold", "tranche", "point", "defaults")
_GROUPS = ("shifts", "stressed_shifts", "losses", "contributions", "exact_laws", "manifest")
_ROUNDS = re.compile(r"(stressed_)?shifts_(trial|(pilot|fit)_\d+)")
_LATER_KEYS = {"downgrade", "notch_size", "replay", "add", "remove"}
"""A column of such a name keeps the dimension that it had in the first release."""
_RESERVED = {*_VARIABLES, "exposure", *_DIMENSIONS, *_GROUPS, *Stress.model_fields} - _LATER_KEYS


def describe(name: str, groupings: list[str]) -> tuple[list[str], str]:
    """The dimensions and long name of a variable or of one derived from it."""
    if name in _VARIABLES:
        return _VARIABLES[name][0].split(), _VARIABLES[name][1]
    if (grouped := re.fullmatch(r"(\w+?_contribution)_by_(.+)", name)) and grouped[2] in groupings:
        dims, words = describe(grouped[1], groupings)
        return [*dims[:-1], grouped[2]], f"{words}, by {grouped[2]}"
    suffix = next(suffix for suffix in SUFFIXES if name.endswith(suffix))
    dims, words = describe(name.removesuffix(suffix), groupings)
    return dims, SUFFIXES[suffix].format(words)


def dimension_name(text: str, suffix: str, taken: Container[str]) -> str:
    """A user's heading as a name that a store can hold, and that it does not use otherwise."""
    name = re.sub(r"\W+", "_", text.casefold()).strip("_")[:60] or "unnamed"
    name = name.replace("_contribution_by_", "_by_")
    while name in taken or name in _RESERVED or _ROUNDS.fullmatch(name) or name.endswith(tuple(SUFFIXES)):
        name = f"{name}_{suffix}"
    return name


def as_labels(values: Any) -> np.ndarray:
    return np.array(values, object if isinstance(values[0], str) else None)
