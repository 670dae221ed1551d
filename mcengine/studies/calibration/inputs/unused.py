"""The keys about balance sheets that the tables at hand give no meaning."""

from numbers import Real

from mcengine.studies.calibration.scenario import Scenario
from mcengine.tables.panels import Panel

_TIMING = ("reporting_lag", "interpolation")


def unused_debt_keys(scenario: Scenario, equity: Panel, sheets: Panel, banks: bool) -> list[str]:
    """With `banks`, balance sheets are read whatever the default point is."""
    reasons = {}
    if scenario.default_point == "short_long" and not banks:
        reasons["book_equity"] = 'default_point = "short_long"'
    if not (equity.date_column or scenario.dates):
        reasons |= dict.fromkeys(_TIMING, f"{equity.table.name} has no dates")
    if not sheets.date_column:
        reasons |= dict.fromkeys(_TIMING, f"{sheets.table.name} has no dates")
    if isinstance(scenario.debt, Real):
        keys = ("default_point",) if banks else ("default_point", "long_term_share", "book_equity", *_TIMING)
        reasons |= dict.fromkeys(keys, "debt is a number")
    return [f"{key} is not used, as {reasons[key]}." for key in scenario.changed(*reasons)]
