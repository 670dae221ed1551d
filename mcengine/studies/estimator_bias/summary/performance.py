"""The measures of an estimator that the R package rsimsum reports, each with its Monte Carlo error."""

import numpy as np
from numpy import ndarray

from mcengine.studies.estimator_bias.summary.streaming import Moments, Ratio, Shape

MEASURES = [
    "std_se",
    "rmse_se",
    "coverage_se",
    "relative_bias",
    "relative_bias_se",
    "model_se",
    "model_se_se",
    "model_se_error",
    "model_se_error_se",
]


def performance(
    shape: Shape, truth: ndarray, covered: ndarray | None, to_truth: Ratio | None, variances: Moments | None
) -> ndarray:
    """The MEASURES, along a new last axis.

    `covered` holds hits and trials, `to_truth` is an error over its varying truth, and `variances` are the squares of
    the fits' own standard errors.
    """
    moments, std_se = shape.moments, shape.std_error
    found = {"std_se": std_se, "rmse_se": shape.root_mean_square_error(truth)}
    if covered is not None:
        share = covered[0] / covered[1]
        found["coverage_se"] = np.sqrt(share * (1 - share) / covered[1])
    if to_truth is None:
        scale = np.where(truth == 0, np.nan, truth)
        found["relative_bias"] = (moments.mean - truth) / scale
        found["relative_bias_se"] = moments.standard_error / np.abs(scale)
    else:
        found["relative_bias"], found["relative_bias_se"] = to_truth.value, to_truth.standard_error
    if variances is not None:
        model_se = np.sqrt(np.where(variances.mean > 0, variances.mean, np.nan))  # a fixed parameter has none
        model_se_se, ratio = variances.standard_error / (2 * model_se), model_se / moments.std
        found |= {"model_se": model_se, "model_se_se": model_se_se, "model_se_error": ratio - 1}
        found["model_se_error_se"] = ratio * np.hypot(model_se_se / model_se, std_se / moments.std)
    return np.stack([found.get(name, np.full(std_se.shape, np.nan)) for name in MEASURES], axis=-1)
