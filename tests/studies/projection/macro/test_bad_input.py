"""Each fault gets its message before any work, and the fix that it gives is the right one."""

import numpy as np
import pandas as pd
import pytest

from mcengine.errors import InputError
from mcengine.studies.registry import study_from
from tests.studies.projection.macro.economies import DRIVERS, JOBLESS, SHARES, economy, run, scenario, table

HISTORY, RATES = economy()
COUNTS = pd.DataFrame({"date": RATES["date"], "obligors": 1000, "defaults": (1000 * RATES["rate"]).round()})
YEARLY = RATES[RATES["date"].dt.month == 12]
FAULTS = {
    "a mistyped driver": (
        scenario(drivers={"Unemployment": "change"}),
        r"macro.history: .* has no series 'Unemployment'. Did you mean 'Unemployment rate'\?",
    ),
    "a part of a long name": (
        scenario(
            history=HISTORY.rename(columns={SHARES: "Dow Jones Total Stock Market Index (Level)"}), drivers="Dow Jones"
        ),
        r"no series 'Dow Jones'. Did you mean 'Dow Jones Total Stock Market Index \(Level\)'\?",
    ),
    "a scenario without it": (
        scenario(table().rename(columns={SHARES: "Share price index"})),
        r"stresses.bad.macro: .* no series 'Share prices'. Did you mean 'Share price index'\?.*columns",
    ),
    "an unknown transform": (
        scenario(drivers={JOBLESS: "diff"}),
        r"macro.drivers.Unemployment rate = 'diff'.*'change'",
    ),
    "a short scenario": (scenario(table(quarters=3)), r"3 quarters, 2024 Q1 to 2024 Q3, .* set periods = 3"),
    "a gap in it": (scenario(table(quarters=6).drop(2)), r"no value of 'Unemployment rate' for 2024 Q3. Fill it in"),
    "a late one": (scenario(table(start="2024-09-30")), r"does not follow .* Add 2024 Q1 to 2024 Q2 to the history"),
    "an early one": (scenario(table(start="2023-03-31")), r"does not follow .* macro.history_until = 2022-12-31"),
    "another unit": (
        scenario(table().assign(**{JOBLESS: 0.07})),
        r'one unit: set stresses.bad.macro.scale."Unemployment rate" to convert it, such as 100',
    ),
    "a name for nothing": (scenario({"file": table(), "columns": {SHARES: "SPX"}}), r"= 'SPX' is not in"),
    "an absurd scenario": (scenario(table(jobless=15)), r"drives the credit factor to -\d+ standard deviations"),
    "monthly periods": (scenario() | {"periods_per_year": 12}, r"is quarterly, .* Set periods_per_year = 4, or give"),
    "yearly periods": (scenario() | {"periods_per_year": 1}, r'periods_per_year = 4, or set macro.aggregate = "mean"'),
    "weekly periods": (scenario() | {"periods_per_year": 52}, r"whole months"),
    "a yearly credit history": (scenario(credit_history=YEARLY), r"is yearly, .* Set periods_per_year = 1"),
    "a short history": (scenario(history=HISTORY[-9:]), r"too short: 8 quarters can be fitted, and at least 12"),
    "a short credit history": (scenario(credit_history=RATES[:1]), r"too short: 0 quarters"),
    "an early end of the fit": (scenario(fit_until="1990-12-31"), r"too short: .* change macro.fit_until"),
    "the log of a fall": (
        scenario(history=HISTORY.assign(**{SHARES: HISTORY[SHARES] - 100})),
        r'"log_change" needs values above 0',
    ),
    "a constant driver": (
        scenario(history=HISTORY.assign(**{SHARES: 100.0})),
        r"'Share prices, log change' is constant",
    ),
    "a constant rate": (scenario(credit_history=RATES.assign(rate=0.01)), r"does not vary"),
    "no defaults at all": (
        scenario(credit_history=COUNTS.assign(defaults=0, obligors=range(900, 1000))),
        r"no default",
    ),
    "too many defaults": (scenario(credit_history=COUNTS.assign(obligors=3)), r"from 0 to the count of obligors"),
    "two rates": (scenario(credit_history=RATES.rename(columns={"rate": "x"}).assign(y=0.1)), r"columns.rate = "),
    "no credit history": (scenario(credit_history=None), r"macro.credit_history is missing"),
    "no link": ({key: value for key, value in scenario().items() if key != "macro"}, r"needs a table \[macro\]"),
    "no factor": (scenario() | {"asset_correlation": 0}, r"load on no factor.* asset_correlation"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_told_with_its_fix(fault):
    faulty, message = FAULTS[fault]
    with pytest.raises(InputError, match=message):
        study_from(faulty)


@pytest.fixture(scope="module")
def expected():
    return run(scenario()).expected_loss_exact.values


LONGER = pd.concat([HISTORY, table(jobless=0, shares=0.01)])
FIXED = {
    "another name": scenario({"file": table().rename(columns={SHARES: "SPX"}), "columns": {SHARES: "SPX"}}),
    "another unit": scenario({"file": table().assign(**{JOBLESS: table()[JOBLESS] / 100}), "scale": {JOBLESS: 100}}),
    "a history that runs on": scenario(history=LONGER, history_until="2023-12-31"),
    "a scenario that begins with history": scenario(pd.concat([HISTORY[-6:], table()])),
    "a rate in percent, on first days": scenario(
        credit_history=pd.DataFrame(
            {"DATE": RATES["date"] - pd.offsets.QuarterBegin(startingMonth=1), "X": 100 * RATES["rate"]}
        )
    ),
    "a monthly series in a file of its own": scenario(
        history=[
            HISTORY.drop(columns=JOBLESS),
            pd.DataFrame(
                {
                    "DATE": pd.date_range(end="2024-01-01", periods=301, freq="MS"),
                    JOBLESS: [*(HISTORY[JOBLESS].to_numpy()[:, None] + np.array([-1, 3, -2])).ravel(), 99],
                }
            ),
        ],
        drivers=DRIVERS | {JOBLESS: {"transform": "change", "aggregate": "mean"}},
    ),
}


@pytest.mark.parametrize("form", FIXED)
def test_the_same_figures_in_another_form_give_the_same_losses(form, expected):
    np.testing.assert_allclose(run(FIXED[form]).expected_loss_exact, expected, rtol=1e-9)
