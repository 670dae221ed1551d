"""`score` and `empirical_pd`: PDs against real defaults."""

import os
import warnings
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field

from mcengine.errors import InputError, ResultWarning
from mcengine.scoring.default_map import apply_map
from mcengine.scoring.outcomes import Outcome
from mcengine.scoring.scorecard import doubts
from mcengine.settings.schema import Section, Seed, parse, plain
from mcengine.studies.calibration.forecasts import read_rows
from mcengine.studies.calibration.scenario import Date, Resamples
from mcengine.studies.calibration.scores import dated_outcomes, mapped_pd, scores_of
from mcengine.tables.defaults import Defaults


class _Arguments(Section):
    horizon: Annotated[float, Field(gt=0, le=1000)]
    observed_until: Date | None
    resamples: Resamples
    matched_samples: Resamples
    seed: Seed


def score(
    fits: Any,
    defaults: Any,
    *,
    firm: Any = None,
    horizon: float | None = None,
    observed_until: Any = None,
    resamples: int = 1000,
    matched_samples: int = 100,
    seed: int = 0,
) -> xr.Dataset:
    """Measure how well PDs ranked and foretold real defaults.

    Args:
        fits: A calibration's result or store; or a table (a file or a DataFrame) with `firm`, `date`, `pd` and perhaps
            `distance_to_default` and `estimator`; or an array of PDs.
        defaults: A table of `firm` and `date`, or a mapping from firm to date. For an array of PDs, an array that is
            true where a default followed.
        firm: For an array of PDs, each one's firm. By default each is a firm of its own.
        horizon: The years that the PDs cover. By default the calibration's, or 1.
        observed_until: The last day that `defaults` covers. By default the last date in either.
        resamples: Resamples of whole firms, behind every interval.
        matched_samples: Repeats of Katz's matched sampling.
        seed: Seeds both.

    Returns:
        `auc`, `accuracy_ratio`, `kolmogorov_smirnov` and `brier`, each with NAME_se, NAME_low and NAME_high; the ROC
        and CAP curves; a calibration table over `band`; and the map that `empirical_pd` applies. Where `fits` names
        estimators these are over `estimator`, and paired differences are over `versus` too.
    """
    rows = read_rows(fits, firm)
    given = {"horizon": rows.horizon if horizon is None else horizon, "observed_until": observed_until}
    given |= {"resamples": resamples, "matched_samples": matched_samples, "seed": seed}
    arguments = parse(_Arguments, plain(given))
    notes = list(rows.warnings)
    if rows.day is None:
        outcome = _flags(defaults, len(rows.firm))
    else:
        listing = Defaults(defaults, Path())
        outcome, assumed = dated_outcomes(rows, listing.first_days(rows.firms), listing.last_day, arguments)
        notes += [*listing.table.warnings, *assumed]
    scores = scores_of(rows, outcome, arguments)
    if scores.auc.isnull().all():
        raise InputError(" ".join([next(doubts(scores)), *notes]))
    for note in [*notes, *doubts(scores)]:
        warnings.warn(note, ResultWarning, stacklevel=2)
    return scores if rows.are_named else scores.squeeze("estimator", drop=True)


def empirical_pd(distance_to_default: Any, scores: xr.Dataset | str | os.PathLike[str]) -> Any:
    """KMV's empirical PD: how often firms at each distance to default went on to default, among those scored.

    `scores` comes from `score`, or is the result or store of a calibration with `defaults`. The distances may be of
    any firms, and should come from the same estimator and horizon. With several estimators in `scores`, the result is
    a DataArray over `estimator`; otherwise it has the form of the distances.
    """
    if not isinstance(scores, xr.Dataset):
        from mcengine.engine.store.reading import load

        scores = load(scores) if isinstance(scores, str | os.PathLike) else xr.Dataset()
    if "map_pd" not in scores or scores.map_pd.isnull().all():
        raise InputError("scores holds no map. Give the result of mc.score on fits that have a distance_to_default.")
    distance = distance_to_default
    if isinstance(distance, xr.DataArray) and "estimator" in distance.coords and "estimator" in scores.dims:
        if unknown := set(np.ravel(distance.estimator).tolist()) - set(scores.estimator.values):
            raise InputError(f"scores has no map for {min(unknown)}. Score that estimator, or select one from scores.")
        scores = scores.sel(estimator=distance.estimator.values)
    if scores.sizes.get("estimator") == 1 and "estimator" not in getattr(distance, "dims", ()):
        scores = scores.squeeze("estimator", drop=True)
    if "estimator" in scores.dims or isinstance(distance, xr.DataArray):
        return mapped_pd(xr.DataArray(distance), scores)
    values = apply_map(np.asarray(distance, float), scores.map_distance.values, scores.map_pd.values)
    return type(distance)(values, *distance.axes) if isinstance(distance, pd.Series | pd.DataFrame) else values[()]


def _flags(defaulted: Any, count: int) -> np.ndarray:
    flags = np.ravel(defaulted)
    if flags.size != count or flags.dtype.kind not in "biuf" or not np.isin(flags[flags == flags], (0, 1)).all():
        raise InputError(
            f"defaults has {flags.size:,} values of type {flags.dtype}. For {count:,} PDs in an array, give as many "
            "flags: 1 or True for a default, 0 or False for a survival, NaN for not yet known."
        )
    return np.nan_to_num(flags.astype(float), nan=Outcome.HORIZON_NOT_OVER).astype(np.int8)
