"""`mle_kou` and `mle_merton_jump`: diffusions with jumps."""

from functools import partial

import numpy as np
from numpy import ndarray

from mcengine.estimators.likelihoods.family import VAGUE_LOG, Baseline, Family, Parameter, PerWindow
from mcengine.estimators.likelihoods.fitting import estimator_for
from mcengine.estimators.likelihoods.jumps.law import jump_law
from mcengine.estimators.likelihoods.jumps.starts import LARGEST_JUMP, LEAST_DECAY, kou_starts, merton_starts


def _jump_diffusion(baseline: Baseline) -> list[Parameter]:
    """More than one jump a step cannot be told from diffusion."""
    rate = Parameter("jump_rate", 0.0, 1 / baseline.step, 0.3 / baseline.years, 0.0, "log", VAGUE_LOG)
    return [*baseline.diffusion(np.minimum(0.01, baseline.volatility / 10)), rate]


def _typical_jump(baseline: Baseline) -> ndarray:
    return baseline.volatility * np.sqrt(baseline.step)


def _kou_parameters(baseline: Baseline) -> list[Parameter]:
    most, typical = 200 / baseline.volatility, 1 / _typical_jump(baseline)
    return [
        *_jump_diffusion(baseline),
        Parameter("up_probability", 0.0, 1.0, 2e-3, 0.5, "logit", 2 * VAGUE_LOG),
        Parameter("up_decay", LEAST_DECAY, most, 1e-3, typical, "log", VAGUE_LOG),
        Parameter("down_decay", LEAST_DECAY, most, 1e-3, typical, "log", VAGUE_LOG),
    ]


def _merton_parameters(baseline: Baseline) -> list[Parameter]:
    typical = _typical_jump(baseline)
    return [
        *_jump_diffusion(baseline),
        Parameter("jump_mean", -LARGEST_JUMP, LARGEST_JUMP, typical / 2, 0.0, vague=LARGEST_JUMP / 4),
        Parameter("jump_volatility", 0.0, LARGEST_JUMP, typical, typical, "log", VAGUE_LOG, power=2.0),
    ]


def _largest_jump(baseline: Baseline) -> ndarray:
    """The typical jump that a series bears out is no larger than its largest move."""
    return np.clip(baseline.largest_move, baseline.volatility / 100, 1 / LEAST_DECAY)


def _plausible_kou(baseline: Baseline) -> dict[str, tuple[PerWindow, PerWindow]]:
    return dict.fromkeys(("up_decay", "down_decay"), (1 / _largest_jump(baseline), 200 / baseline.volatility))


def _plausible_merton(baseline: Baseline) -> dict[str, tuple[PerWindow, PerWindow]]:
    largest = _largest_jump(baseline)
    return {"jump_mean": (-largest, largest), "jump_volatility": (0.0, largest)}


def _null_freedom(further: ndarray, baseline: Baseline) -> ndarray:
    """Set by simulation. The sizes of jumps that never come are free to fit chance, the more so in a short series."""
    return np.where(further > 1, 2 + 70 / baseline.sample.returns, 1)


_family = partial(Family, jump_law, switch="jump_rate", on_boundary=True, null_freedom=_null_freedom, sketched="always")
KOU = _family(_kou_parameters, kou_starts, plausible=_plausible_kou)
MERTON_JUMP = _family(_merton_parameters, merton_starts, plausible=_plausible_merton)

_KOU = ("jump_rate", "up_probability", "up_decay", "down_decay")
MLE_KOU = estimator_for(KOU, "mle_kou", _KOU, revision=3, model="kou", cost=2e-5)
_MERTON = ("jump_rate", "jump_mean", "jump_volatility")
MLE_MERTON_JUMP = estimator_for(MERTON_JUMP, "mle_merton_jump", _MERTON, revision=3, model="merton_jump", cost=2e-5)
