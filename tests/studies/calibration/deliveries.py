"""The small panel under plain names, ways to save it, and what a study makes of the files."""

import numpy as np
import pandas as pd

from mcengine.studies.registry import study_from
from tests.studies.calibration.panel import DAYS, DEBT, EQUITY, daily, long

NAMES = ["Alder", "Birch", "F"]
CAPS, DEBTS = (table.set_axis(pd.Index(NAMES, name="firm"), axis=1) for table in (EQUITY, DEBT))
LAST_DEBTS = DEBTS.iloc[-1]


def read(*settings, **keys):
    scenario = {"study": "calibration", "equity": long(equity=CAPS), "debt": long(debt=DEBTS), "rate": 0.03}
    return study_from({key: one for key, one in (scenario | keys).items() if one is not None}, settings)


def saved(name, content, **how):
    text = content if isinstance(content, str) else content.to_csv(index=content.index.dtype.kind != "i", **how)
    with open(name, "w", encoding="utf-8") as file:
        file.write(text)
    return name


def book(name, **sheets):
    with pd.ExcelWriter(name) as writer:
        for title, table in sheets.items():
            table.to_excel(writer, sheet_name=title, index=table.index.dtype.kind != "i")
    return name


def folder(tmp_path, table_of, name="{}.csv", under="caps", **how):
    for firm in NAMES:
        (path := tmp_path / under / name.format(firm)).parent.mkdir(parents=True, exist_ok=True)
        saved(path, table_of(firm), **how)
    return under


def caps_of(firm):
    return pd.DataFrame({"Volume": 7, "Market Cap": CAPS[firm]})


def assert_as_clean(study, names=NAMES, debts=None):
    market = study.market
    assert market.firms == names
    np.testing.assert_array_equal(market.day, np.tile(DAYS.to_numpy("datetime64[D]"), 3))
    np.testing.assert_allclose(market.inputs["equity"], CAPS.T.stack(), rtol=1e-14)
    np.testing.assert_array_equal(
        market.inputs["debt"], daily(DEBTS).T.stack() if debts is None else np.repeat(debts, 130)
    )


def last(study, name):
    return study.market.inputs[name][study.market.offsets[1:] - 1].tolist()


def said(study):
    return "\n".join(study.warnings)
