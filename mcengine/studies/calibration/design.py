"""A checked calibration: its tables read, and the rule for its windows settled."""

from functools import cached_property, partial

import numpy as np
import xarray as xr

from mcengine.engine.workshop import Workshop
from mcengine.errors import InputError
from mcengine.estimators.inference.streams import named_streams
from mcengine.settings.schema import resolved
from mcengine.studies.calibration.blocks import Tried, count_tried, stage_name
from mcengine.studies.calibration.firms import input_rows
from mcengine.studies.calibration.fit_warnings import unused_settings
from mcengine.studies.calibration.fitters import STREAM, FirmEstimatorTable, Fitters
from mcengine.studies.calibration.inputs.market import MarketReader
from mcengine.studies.calibration.inputs.plausibility import implausible_inputs
from mcengine.studies.calibration.inputs.sources import Sources
from mcengine.studies.calibration.parts import ClientParts
from mcengine.studies.calibration.scenario import Scenario
from mcengine.studies.calibration.windows import WindowRule, are_fitted_across, fit_dates
from mcengine.studies.shared.context import Context
from mcengine.studies.shared.estimator_choices import EstimatorChoice, code_checksums, read_estimators
from mcengine.tables.defaults import Defaults
from mcengine.tables.histories import UNDATED
from mcengine.tables.panels import Panel

MOST_VALUES = 400_000_000
_SERIES_KEYS = ("window", "min_window", "periods_per_year", "suspended_after")


def _is_snapshot(scenario: Scenario, equity: Panel, choices: list[EstimatorChoice]) -> bool:
    series_only = [one.label for one in choices if one.estimator().fit_snapshot is None]
    needs_series = [f"the estimator {label}" for label in series_only]
    needs_series += [f"estimators.{one.label}.correction" for one in choices if one.correction]
    needs_series += [key for key in _SERIES_KEYS if key in scenario.model_fields_set]
    has_volatility = not equity.is_wide and bool(equity.table.headings.candidates("equity_volatility"))
    is_snapshot = scenario.snapshot
    if is_snapshot is None:
        is_snapshot = has_volatility and not (needs_series and equity.date_column)
    if is_snapshot and needs_series:
        raise InputError(
            f"{needs_series[0]} needs a series of equity values, and {equity.table.name} is a snapshot. "
            "Leave it out; the estimators for snapshots are jmr_rv, jmr_rv_barrier, ehh, naive and miyake_inoue."
        )
    if not is_snapshot and not equity.date_column:
        raise equity.table.lacks("date", ", or name equity_volatility if it is a snapshot")
    if has_volatility and not is_snapshot:
        equity.table.notes.append("the column of equity volatility is not used, since whole series are fitted")
    return is_snapshot


class Design:
    def __init__(self, scenario: Scenario, context: Context) -> None:
        self.settings = scenario
        choices = (
            [] if scenario.estimators is None else read_estimators(scenario.estimators, context, FirmEstimatorTable)
        )
        sources = Sources(scenario.equity, context.folder)
        is_snapshot = _is_snapshot(scenario, sources.equity, choices)
        choices = choices or read_estimators("jmr_rv" if is_snapshot else "kmv", context)
        fitters = Fitters(choices, scenario, sources)
        self.fitters = fitters.fitters
        reader = MarketReader(scenario, sources, is_snapshot)
        self.market = reader.read(
            shares=scenario.defaults is not None or any(one.takes_financing for one in self.fitters),
            banks=any(one.estimator().needs for one in self.fitters),
        )
        self.inputs = fitters.read_inputs(self.market.inputs, reader.by_firm)
        """Each fitter's, on the market's rows."""
        if random := [own for one, own in zip(self.fitters, self.inputs, strict=True) if one.estimator().is_random]:
            streams = named_streams(self.market.firms)[self.market.firm] + self.market.day.view(np.uint64)
            for own in random:
                own[STREAM] = streams
        tables = dict(sources.tables)
        if scenario.defaults is not None:
            if self.market.day[0] == UNDATED:
                raise sources.equity.table.lacks("date", ", or give its date in dates: scoring needs to know it")
            defaults = Defaults(scenario.defaults, context.folder)
            self.default_days = defaults.first_days(self.market.firms, sources.equity)
            self.last_day = self.market.day.max()
            tables["defaults"] = defaults.table
        self.is_revised = any(table.is_revised for table in sources.tables.values())
        """Whether the first release made other inputs of the same files."""
        sources.release()
        self.dates = fit_dates(self.market, scenario)
        self.cells = len(choices) * len(self.market.firms) * len(self.dates)
        self._check_size()
        self._check_lengths()
        rule = WindowRule.of(self.market, scenario, self.dates)
        self.parts, self.workshop = ClientParts(self.market, self.inputs, rule), Workshop()
        financing = all(one.takes_financing for one in self.fitters)
        self.warnings = implausible_inputs(
            self.market, sources.tables, partial(are_fitted_across, self.market, rule), financing
        )
        self.warnings[:0] = [warning for table in tables.values() for warning in table.warnings]
        self.warnings += [*reader.warnings, *fitters.warnings]
        self.warnings += unused_settings(scenario, self.market, self.fitters, self.inputs)
        self.reading = [line for table in tables.values() for line in table.reading]
        # A checksum under "estimators." would tell the engine of a user's own code.
        self.input_checksums = code_checksums(choices) | {
            "the table " * key.startswith("estimators.") + key: table.checksum for key, table in tables.items()
        }
        given = {key: table.resolved for key, table in tables.items() if key in Scenario.model_fields}
        self.scenario = resolved(scenario.model_copy(update=given | fitters.resolved()))

    @cached_property
    def tried(self) -> Tried:
        return count_tried(self.parts, self.workshop)

    @cached_property
    def input_rows(self) -> xr.Dataset:
        return input_rows(self.market)

    def _check_size(self) -> None:
        outputs = {name for fitter in self.fitters for name in fitter.choice.estimator().outputs}
        if self.cells * len(outputs) > MOST_VALUES:
            raise InputError(
                f"{len(self.market.firms):,} firms on {len(self.dates):,} dates make {self.cells * len(outputs):,} "
                f'values, and the limit is {MOST_VALUES:,}. Fit less often (every = "month"), or split the firms.'
            )

    def _check_lengths(self) -> None:
        longest = int(np.diff(self.market.offsets).max()) - 1
        window = self.settings.window or longest
        for fitter in self.fitters:
            fitter.choice.check_length(min(window, longest), "window is" if window < longest else "no firm has over")

    def stage_names(self) -> list[str]:
        return [stage_name(fitter.choice.label, place) for place, fitter in enumerate(self.fitters)]
