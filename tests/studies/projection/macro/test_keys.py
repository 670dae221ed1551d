from mcengine.studies.projection.macro.keys import Driver, Macro
from tests.studies.key_walk import schema_keys, walk_keys
from tests.studies.projection.macro.economies import FEAR, JOBLESS, SHARES, economy, run, scenario, table, warned

HISTORY, RATES = economy(seed=2)
CHANGES = {
    "history": HISTORY,
    "credit_history": RATES,
    "volatility": FEAR,
    "aggregate": "mean",
    "fit_from": "2005-01-01",
    "fit_until": "2019-12-31",
    "leave_out": ["2010 Q1", "2011 Q4"],
    "start": -1,
    "history_until": "2022-12-31",
}
OF_A_DRIVER = {"transform": "level", "over": 2, "lag": 1, "minus": SHARES, "aggregate": "last", "rise": "good"}


def test_every_key_is_used_or_warned_of():
    assert {key.partition(".")[0] for key in schema_keys(Macro)} == {*CHANGES, "drivers"}
    assert set(schema_keys(Driver)) == set(OF_A_DRIVER)
    changes = {f"macro.{key}": value for key, value in CHANGES.items()} | {"stresses.bad.macro": table(jobless=0.1)}
    changes |= {f"macro.drivers.{JOBLESS}.{key}": value for key, value in OF_A_DRIVER.items()}
    outcomes = walk_keys(None, scenario(drivers={JOBLESS: {"transform": "change"}}) | {"paths": 256}, changes)
    assert warned(run(scenario(volatility=FEAR)), "macro.volatility is not used")
    idle = [key.rpartition(".")[2] for key, outcome in outcomes.items() if outcome == "warned"]
    assert idle == ["aggregate", "aggregate", "rise"]
