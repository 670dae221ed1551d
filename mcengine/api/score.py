"""`score` and `empirical_pd`: PDs against real defaults."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field

from mcengine.errors import InputError, ResultWarning
from mcengine.scoring.default_map import apply_map
from mcengine.scoring.outcomes import Outcome
from mcengine.settings.schema import Section, Seed, parse, plain
from mcengine.studies.calibration.covariates import covariate_pd
from mcengine.studies.calibration.forecasts import read_rows
from mcengine.studies.calibration.scenario import AS_NAMES, Date, Resamples
from mcengine.studies.calibration.scores import Observed, dated_outcomes, mapped_pd, scores_of
from mcengine.tables.defaults import Defaults

_MOST_COVARIATES = 50


class _Covariates(Section):
    covariates: Annotated[Annotated[list[str], Field(max_length=_MOST_COVARIATES)] | None, AS_NAMES]


class _Arguments(_Covariates):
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
    covariates: str | Sequence[str] | None = None,
) -> xr.Dataset:
    """Measure how well PDs ranked and foretold real defaults.

    Args:
        fits: A calibration's result or store; or a table (a file or a DataFrame) with `firm`, `date`, `pd` and perhaps
            `distance_to_default`, `estimator`, `equity` and `debt`; or an array of PDs.
        defaults: A table of `firm` and `date`, or a mapping from firm to date. For an array of PDs, an array that is
            true where a default followed.
        firm: For an array of PDs, each one's firm. By default each is a firm of its own.
        horizon: The years that the PDs cover. By default the calibration's, or 1.
        observed_until: The last day that `defaults` covers. By default the last date in either.
        resamples: Resamples of whole firms, behind every interval.
        matched_samples: Repeats of Katz's matched sampling.
        seed: Seeds both.
        covariates: Columns or variables of `fits` that the empirical map takes beside the distance to default.
            "past_return" and "leverage" are worked out from equity and debt, and are a calibration's default.

    Returns:
        `auc`, `accuracy_ratio`, `kolmogorov_smirnov` and `brier`, each with NAME_se, NAME_low and NAME_high; the ROC
        and CAP curves; a calibration table over `band`; and the map that `empirical_pd` applies. Where `fits` names
        estimators these are over `estimator`, and paired differences are over `versus` too.
        `unscored_reason` names each defaulter that got no score. With equity and debt, `baseline_auc` and its kin score
        their ratio. `out_of_time_auc` and its kin score the maps, each fitted only on what was known before a date.
    """
    names = parse(_Covariates, plain({"covariates": covariates})).covariates
    rows = read_rows(fits, firm, names)
    given = {"horizon": rows.horizon if horizon is None else horizon, "observed_until": observed_until}
    given |= {"resamples": resamples, "matched_samples": matched_samples, "seed": seed, "covariates": names}
    arguments = parse(_Arguments, plain(given))
    notes = list(rows.warnings)
    if rows.day is None:
        observed = Observed(_flags(defaults, len(rows.firm)))
    else:
        listing = Defaults(defaults, Path())
        observed, assumed = dated_outcomes(rows, listing.first_days(list(rows.firms)), arguments)
        notes += [*listing.table.warnings, *assumed]
    scores, doubts = scores_of(rows, observed, arguments)
    if scores.auc.isnull().all():
        raise InputError(" ".join([*doubts, *notes]))
    for note in [*notes, *doubts]:
        warnings.warn(note, ResultWarning, stacklevel=2)
    return scores if rows.are_named else scores.squeeze("estimator", drop=True)


def empirical_pd(distance_to_default: Any, scores: xr.Dataset | str | os.PathLike[str], covariates: Any = None) -> Any:
    """KMV's empirical PD: how often firms at each distance to default went on to default, among those scored.

    `scores` comes from `score`, or is the result or store of a calibration with `defaults`. The distances may be of
    any firms, and should come from the same estimator and horizon. With several estimators in `scores`, the result is
    a DataArray over `estimator`; otherwise it has the form of the distances.

    With `covariates`, the map with covariates is applied in place of that of the distance alone. They are a mapping, a
    DataFrame or a Dataset with each covariate that was scored: one number, or values in the form of the distances.
    """
    if not isinstance(scores, xr.Dataset):
        from mcengine.engine.store.reading import load

        scores = load(scores) if isinstance(scores, str | os.PathLike) else xr.Dataset()
    if covariates is not None:
        if "covariate_intercept" not in scores or scores.covariate_intercept.isnull().all():
            raise InputError(
                "scores holds no map with covariates. Name them in mc.score, with enough defaults, or leave them out."
            )
    elif "map_pd" not in scores or scores.map_pd.isnull().all():
        raise InputError("scores holds no map. Give the result of mc.score on fits that have a distance_to_default.")
    distance = distance_to_default
    if isinstance(distance, xr.DataArray) and "estimator" in distance.coords and "estimator" in scores.dims:
        if unknown := set(np.ravel(distance.estimator).tolist()) - set(scores.estimator.values):
            raise InputError(f"scores has no map for {min(unknown)}. Score that estimator, or select one from scores.")
        scores = scores.sel(estimator=distance.estimator.values)
    if scores.sizes.get("estimator") == 1 and "estimator" not in getattr(distance, "dims", ()):
        scores = scores.squeeze("estimator", drop=True)
    is_labelled = "estimator" in scores.dims or isinstance(distance, xr.DataArray)
    if covariates is not None:
        mapped = covariate_pd(_terms(distance, covariates, scores.term.values[1:].tolist()), scores)
        if is_labelled:
            return mapped.transpose(*(["estimator"] if "estimator" in mapped.dims else []), ...)
        values = mapped.values
    elif is_labelled:
        return mapped_pd(xr.DataArray(distance), scores)
    else:
        values = apply_map(np.asarray(distance, float), scores.map_distance.values, scores.map_pd.values)
    return type(distance)(values, *distance.axes) if isinstance(distance, pd.Series | pd.DataFrame) else values[()]


def _terms(distance: Any, covariates: Any, names: list[str]) -> xr.DataArray:
    """The distances and their covariates along `term`. Labels are matched where both have them."""
    has_names = isinstance(covariates, Mapping | pd.DataFrame | pd.Series)
    if lacking := [name for name in names if not has_names or name not in covariates]:
        raise InputError(f"covariates lacks {lacking[0]}. Give a mapping or a table with {', '.join(names)}.")
    if isinstance(covariates, dict) and (unused := [str(name) for name in covariates if name not in names]):
        warnings.warn(f"The map does not use {', '.join(unused)}.", ResultWarning, stacklevel=3)
    like = xr.DataArray(distance).astype(float)
    columns = [like.values]
    for name in names:
        values = covariates[name]
        try:
            if isinstance(values, xr.DataArray) and isinstance(distance, xr.DataArray):
                values = values.sel({dim: like[dim].values for dim in values.indexes if dim in like.coords})
                values = values.variable.set_dims(like.sizes).values
            elif isinstance(values, pd.Series | pd.DataFrame) and isinstance(distance, type(values)):
                values = values if all(map(pd.Index.equals, values.axes, distance.axes)) else values.loc[*distance.axes]
            columns.append(np.broadcast_to(np.asarray(values, float), like.shape))
        except (KeyError, TypeError, ValueError):
            raise InputError(
                f"covariates has {name} in another form than the distances. Give one number, or a number for each "
                "distance, with the same labels."
            ) from None
    return xr.DataArray(np.stack(columns, axis=-1), like.coords, (*like.dims, "term"))


def _flags(defaulted: Any, count: int) -> np.ndarray:
    flags = np.ravel(defaulted)
    if flags.size != count or flags.dtype.kind not in "biuf" or not np.isin(flags[flags == flags], (0, 1)).all():
        raise InputError(
            f"defaults has {flags.size:,} values of type {flags.dtype}. For {count:,} PDs in an array, give as many "
            "flags: 1 or True for a default, 0 or False for a survival, NaN for not yet known."
        )
    return np.nan_to_num(flags.astype(float), nan=Outcome.HORIZON_NOT_OVER).astype(np.int8)
