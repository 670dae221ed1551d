"""The fits laid out by estimator, firm and date, with what the run has to say about them."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from mcengine.engine.plan import Results, Summary
from mcengine.estimators.base import USUAL_LEVEL
from mcengine.estimators.status import Status, failed
from mcengine.estimators.variables import attributes, limit_name
from mcengine.studies.calibration.blocks import WHOLE_OUTPUTS, fit_share, stored_fits
from mcengine.studies.calibration.design import Design
from mcengine.studies.calibration.firms import inputs_group
from mcengine.studies.calibration.fit_warnings import fit_doubts
from mcengine.studies.calibration.fitters import POOL
from mcengine.studies.calibration.shares import share_of
from mcengine.tables.firms import listed
from mcengine.tables.histories import UNDATED

DIMS = ("estimator", "firm", "date")
_LAST_DAY = {
    "equity": "market value of equity on the last day",
    "debt": "default point on the last day",
    "rate": "riskless rate on the last day",
    "maturity": "years that the debt has left on the last day",
    "equity_volatility": "equity volatility per year",
    "payout": "share of the assets that is paid out a year, on the last day",
}
_OUTSIDE_THE_SERIES = (Status.MISSING_EQUITY, Status.TOO_FEW_OBSERVATIONS)


def summarize(study: Design, results: Results) -> Summary:
    coords = {
        "estimator": np.array([fitter.choice.label for fitter in study.fitters], object),
        "firm": np.array(study.market.firms, object),
        "date": _stamps(study.dates),
    }
    root = xr.Dataset(_fits(study, results) | _last_inputs(study), coords, _attributes(study))
    root.attrs["status_counts"] = {
        label: status_counts(row) for label, row in zip(coords["estimator"], root.status.values, strict=True)
    }
    warnings = [*study.warnings, *_failures(study, root), *dict.fromkeys(_doubts(study, root))]
    groups = {}
    if not study.market.is_snapshot:
        groups["inputs"] = inputs_group(study.market, study.windows)
    if study.settings.defaults is not None:
        from mcengine.studies.calibration.scores import with_scores

        root, doubts = with_scores(study, root)
        warnings += doubts
    return Summary(root, groups, warnings)


def _stamps(days: np.ndarray) -> np.ndarray:
    return np.where(days == UNDATED, np.datetime64("NaT", "D"), days).astype("datetime64[ns]")


def _attributes(study: Design) -> dict[str, object]:
    described: dict[str, dict[str, object]] = {}
    for fitter in study.fitters:
        choice, one = fitter.choice, fitter.choice.estimator()
        described[choice.label] = {"kind": choice.kind, "model": one.model, "parameters": list(one.parameters)}
        if fitter.takes_financing:
            described[choice.label]["debt_changes"] = "financing"
        if choice.correction:
            described[choice.label]["correction"] = choice.correction
        if choice.level:
            described[choice.label]["level"] = choice.level
    return {
        "horizon": study.settings.horizon,
        "default": study.settings.default,
        "estimators": described,
        "reading": study.reading,
    }


def _fits(study: Design, results: Results) -> dict[str, xr.Variable]:
    windows = study.windows
    outputs = [fitter.choice.estimator().outputs for fitter in study.fitters]
    untried = {"status": windows.status, "observations": windows.stop - windows.start}
    readers = [stored_fits(results[stage]) for stage in study.stage_names()] if study.tried.size else []
    variables = {}
    for name in dict.fromkeys(name for names in outputs for name in names):
        values = np.empty((len(outputs), *windows.status.shape), WHOLE_OUTPUTS.get(name, "float64"))
        values[:] = untried.get(name, np.nan)
        for of_estimator, read, names, inputs in zip(values, readers, outputs, study.inputs, strict=False):
            if name in names:
                stored = read(name).reshape(-1)
                of_estimator.reshape(-1)[study.tried] = stored[study.tried] if POOL in inputs else stored
        levels = {
            one.choice.level or USUAL_LEVEL for one, names in zip(study.fitters, outputs, strict=True) if name in names
        }
        variables[name] = xr.Variable(DIMS, values, attributes(name) | {"long_name": limit_name(name, levels)})
    return variables


def _last_inputs(study: Design) -> dict[str, xr.Variable]:
    market, last = study.market, study.windows.stop - 1
    is_listed = study.windows.stop > study.windows.start
    names = {name: text for name, text in _LAST_DAY.items() if name in market.inputs}
    values = {name: np.where(is_listed, market.inputs[name][last], np.nan) for name in names}
    values["last_day"] = _stamps(np.where(is_listed, market.day[last], UNDATED))
    names["last_day"] = "the last day of equity in the fit"
    return {name: xr.Variable(DIMS[1:], values[name], {"long_name": text}) for name, text in names.items()}


def status_counts(status: np.ndarray) -> dict[str, int]:
    counts = np.bincount(status.ravel())
    return {Status(code).name.lower(): int(counts[code]) for code in np.flatnonzero(counts).tolist()}


def _doubts(study: Design, root: xr.Dataset) -> Iterator[str]:
    for place, (fitter, inputs) in enumerate(zip(study.fitters, study.inputs, strict=True) if study.tried.size else ()):
        yield from fit_doubts(fitter, inputs, study.market, study.windows, study.tried, root.isel(estimator=place))


def _failures(study: Design, root: xr.Dataset) -> Iterator[str]:
    """The dates before a firm's first full window, and after its last day, are expected and need no warning."""
    for fitter, inputs, status in zip(study.fitters, study.inputs, root.status.values, strict=True):
        lost, label = failed(status), fitter.choice.label
        unfitted = root.firm.values[lost.all(axis=1)].tolist()
        if unfitted or (lost & ~np.isin(status, _OUTSIDE_THE_SERIES)).any():
            reasons = ", ".join(f"{count:,} {name}" for name, count in status_counts(status[lost]).items())
            never = f" There is none for {listed(unfitted)}." if unfitted else ""
            yield f"{label} has no fit for {lost.sum():,} of {lost.size:,} firm-dates: {reasons}.{never}"
        if (raised := np.flatnonzero(status == Status.ESTIMATOR_RAISED)[:1]).size:
            tracebacks: list[str] = []
            window = study.windows.start.flat[raised], study.windows.stop.flat[raised]
            fit_share(fitter, share_of(inputs, *window), tracebacks.append)
            yield f"{label} first raised for {study.market.describe(window[1][0] - 1)}:\n{''.join(tracebacks)}"
