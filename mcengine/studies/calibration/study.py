"""A checked calibration: its tables read, its windows planned."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from mcengine.engine.plan import Results, Stage, Summary
from mcengine.errors import InputError
from mcengine.estimators.status import Status
from mcengine.studies.calibration import summary
from mcengine.studies.calibration.blocks import Fitter, fit_stage, stage_name
from mcengine.studies.calibration.cautions import cautions
from mcengine.studies.calibration.market import MarketReader
from mcengine.studies.calibration.scenario import Scenario
from mcengine.studies.calibration.sources import Sources
from mcengine.studies.calibration.windows import fit_dates, plan_windows
from mcengine.studies.contenders import Contender, code_checksums, read_estimators
from mcengine.studies.registry import Context
from mcengine.studies.schema import parse, resolved
from mcengine.tables.defaults import Defaults
from mcengine.tables.histories import UNDATED
from mcengine.tables.panels import Panel

MOST_VALUES = 400_000_000
_SERIES_KEYS = ("window", "min_window", "periods_per_year", "suspended_after")


def build(values: Mapping[str, Any], context: Context) -> "Calibration":
    scenario = parse(Scenario, {key: value for key, value in values.items() if value is not None})
    _check_keys(scenario)
    study = Calibration(scenario, context)
    pa.default_memory_pool().release_unused()  # the tables' text is done with, and Arrow would keep its memory
    return study


def _check_keys(scenario: Scenario) -> None:
    given = scenario.model_fields_set
    for one, other in (
        ("every", "dates"),
        ("liabilities_share", "long_term_share"),
        ("book_equity", "long_term_share"),
    ):
        if {one, other} <= given:
            raise InputError(f"{one} and {other} are both given. Give one of them.")
    clash = {"total": "long_term_share", "short_long": "liabilities_share"}.get(scenario.default_point or "")
    if clash in given:
        raise InputError(f"{clash} does not apply to default_point = {scenario.default_point!r}. Leave one out.")
    if scenario.min_window and scenario.window and scenario.min_window > scenario.window:
        raise InputError(f"min_window = {scenario.min_window} is above window = {scenario.window}. Lower it.")
    if scenario.observed_until and scenario.defaults is None:
        raise InputError("observed_until is given without defaults. Add the table of defaults, or leave it out.")
    for key in ("equity", "book_equity"):
        if isinstance(getattr(scenario, key), int | float):
            raise InputError(
                f"{key} = {getattr(scenario, key)} is not a table. For single numbers use mc.fit_snapshot."
            )


def _is_snapshot(scenario: Scenario, equity: Panel, contenders: list[Contender]) -> bool:
    series_only = [one.label for one in contenders if one.estimator().fit_snapshot is None]
    needs_series = [f"the estimator {label}" for label in series_only]
    needs_series += [key for key in _SERIES_KEYS if key in scenario.model_fields_set]
    has_volatility = not equity.is_wide and bool(equity.table.headings.candidates("equity_volatility"))
    is_snapshot = scenario.snapshot
    if is_snapshot is None:
        is_snapshot = has_volatility and not (needs_series and equity.date_column)
    if is_snapshot and needs_series:
        raise InputError(
            f"{needs_series[0]} needs a series of equity values, and {equity.table.name} is a snapshot. "
            "Leave it out; the estimators for snapshots are jmr_rv, ehh, naive and miyake_inoue."
        )
    if not is_snapshot and not equity.date_column:
        raise equity.table.lacks("date", ", or name equity_volatility if it is a snapshot")
    if has_volatility and not is_snapshot:
        equity.table.notes.append("the column of equity volatility is not used, since whole series are fitted")
    return is_snapshot


class Calibration:
    extendable = ()

    def __init__(self, scenario: Scenario, context: Context) -> None:
        self.settings = scenario
        contenders = [] if scenario.estimators is None else read_estimators(scenario.estimators, context)
        sources = Sources(scenario.equity, context.folder)
        is_snapshot = _is_snapshot(scenario, sources.equity, contenders)
        contenders = contenders or read_estimators("jmr_rv" if is_snapshot else "kmv", context)
        for contender in contenders:
            contender.check(horizon=scenario.horizon, default=scenario.default)
        self.fitters = [Fitter(one, scenario.horizon, scenario.default, scenario.drift) for one in contenders]
        self.market = MarketReader(scenario, sources, is_snapshot).read()
        self.dates = fit_dates(self.market, scenario)
        self.cells = len(contenders) * len(self.market.firms) * len(self.dates)
        self._check_size()
        self.windows = plan_windows(self.market, scenario, self.dates)
        self.tried = np.flatnonzero(self.windows.status == Status.OK)
        """The firm-dates that are fitted, as flat positions."""
        tables = dict(sources.tables)
        self.warnings = cautions(self.market, tables)
        if scenario.defaults is not None:
            if self.dates[0] == UNDATED:
                raise sources.equity.table.lacks("date", ", or give its date in dates: scoring needs to know it")
            defaults = Defaults(scenario.defaults, context.folder)
            self.default_days, self.last_default = defaults.first_days(self.market.firms), defaults.last_day
            tables["defaults"] = defaults.table
        self.warnings[:0] = [warning for table in tables.values() for warning in table.warnings]
        self.reading = [line for table in tables.values() for line in table.reading]
        self.input_checksums = {key: table.checksum for key, table in tables.items()} | code_checksums(contenders)
        given = {key: table.resolved for key, table in tables.items()}
        self.scenario = resolved(
            scenario.model_copy(update=given | {"estimators": [one.resolved() for one in contenders]})
        )

    def _check_size(self) -> None:
        outputs = {name for fitter in self.fitters for name in fitter.contender.estimator().outputs}
        if self.cells * len(outputs) > MOST_VALUES:
            raise InputError(
                f"{len(self.market.firms):,} firms on {len(self.dates):,} dates make {self.cells * len(outputs):,} "
                f'values, and the limit is {MOST_VALUES:,}. Fit less often (every = "month"), or split the firms.'
            )

    def stage_names(self) -> list[str]:
        return [stage_name(fitter.contender.label, place) for place, fitter in enumerate(self.fitters)]

    def stages(self, results: Results) -> Iterator[Stage]:
        if self.tried.size:
            start, stop = self.windows.start.flat[self.tried], self.windows.stop.flat[self.tried]
            for name, fitter in zip(self.stage_names(), self.fitters, strict=True):
                yield fit_stage(name, fitter, self.market, start, stop, self.settings.block_scale)

    def summary(self, results: Results) -> Summary:
        return summary.summarize(self, results)
