"""The tabulated values, each computed to 22 digits by two routes."""

import csv
import dataclasses
import json
from pathlib import Path

import pytest

from mcengine.models.registry import model_class

with (Path(__file__).parents[1] / "reference" / "closed_forms.csv").open() as file:
    ROWS = [row for row in csv.DictReader(file) if row["model"] in ("gbm", "cev", "kou", "merton_jump", "qgaussian")]


@pytest.mark.parametrize("row", ROWS, ids=[f"{row['model']}-{row['quantity']}-{n}" for n, row in enumerate(ROWS)])
def test_tabulated_value(row):
    kind, arguments, quantity = model_class(row["model"]), json.loads(row["parameters"]), row["quantity"]
    fields = {field.name for field in dataclasses.fields(kind)} & set(arguments)
    model = kind(**{name: arguments.pop(name) for name in fields})
    if quantity.startswith("pd_"):
        value = model.default_probability(**arguments, default=quantity.removeprefix("pd_"))
    else:
        value = getattr(model, quantity)(**arguments)
    inverted = (row["model"], quantity) == ("kou", "pd_first_passage")
    assert isinstance(value, float)
    assert value == pytest.approx(float(row["value"]), rel=1e-8 if inverted else 1e-11, abs=0)
