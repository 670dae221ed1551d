"""A researcher's own estimator: a plain function of one firm's series."""

import inspect
import traceback
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcengine.errors import InputError, ResultWarning, suggest
from mcengine.estimators.base import DEBT_CHANGES, Estimates, Estimator, Options
from mcengine.estimators.sample import DAILY, Sample, Series
from mcengine.estimators.status import Status

ARGUMENTS = (*Series._fields, "horizon", "default", "fixed", "payout", "debt_changes", "random")
# A function with **keywords may hand them on to one that does not know these.
_BY_NAME_ONLY = ("payout", "debt_changes", "random")
_STANDARD = ("volatility", "drift", "asset", "pd")


def name_of(code: Any) -> str:
    """Of a function or class; for a partial or an object, of what is behind it."""
    code = getattr(code, "func", code)
    return getattr(code, "__name__", type(code).__name__).strip("<>")


def _warn(text: str) -> None:
    warnings.warn(f"The estimator raised, and such fits are NaN. The first time:\n{text}", ResultWarning, stacklevel=6)


def custom_estimator(
    function: Any, name: str | None = None, on_error: Callable[[str], None] = _warn, gives_likelihood: bool = True
) -> Estimator:
    """`on_error` gets the first traceback of each batch."""
    name = name or name_of(function)
    further = _declared_parameters(function, name)
    estimated = (*_STANDARD, *further)
    arguments = _arguments_of(function, name)
    return Estimator(
        name,
        _Fit(function, arguments, estimated, on_error),
        parameters=("volatility",),
        extras=(*further, "drift_estimated", *_errors_of(estimated), *["log_likelihood"] * gives_likelihood),
        fixable=("drift", "volatility", *further) if "fixed" in arguments else (),
        cost=4e-6,
        debt_changes=DEBT_CHANGES if "debt_changes" in arguments else ("returns",),
        fits_asset_returns=False,
        is_random="random" in arguments,
    )


def is_own(estimator: Estimator) -> bool:
    return isinstance(estimator.fit, _Fit)


def reporting_to(estimator: Estimator, on_error: Callable[[str], None]) -> Estimator:
    """Any estimator, with a user's tracebacks sent here instead."""
    fit = estimator.fit
    return replace(estimator, fit=replace(fit, on_error=on_error)) if isinstance(fit, _Fit) else estimator


def _errors_of(names: tuple[str, ...]) -> list[str]:
    return [f"{name}_{part}" for name in names for part in ("se", "low", "high")]


def further_parameters(estimator: Estimator) -> tuple[str, ...]:
    """What any estimator estimates besides the drift and the volatility."""
    names = estimator.fit.estimated if isinstance(estimator.fit, _Fit) else estimator.parameters
    return tuple(name for name in names if name not in _STANDARD)


def _declared_parameters(function: Any, name: str) -> tuple[str, ...]:
    declared = getattr(function, "parameters", getattr(getattr(function, "func", None), "parameters", ()))
    reserved = set(Estimator(name, function, likelihood=True).outputs) - set(_STANDARD)
    listed = isinstance(declared, list | tuple) and all(isinstance(one, str) and one.isidentifier() for one in declared)
    if not listed or reserved & set(declared):
        raise InputError(
            f"{name}.parameters = {declared!r}: it must list the names of further parameters, such as "
            "['elasticity'], and none that is already an output of a fit."
        )
    return tuple(one for one in dict.fromkeys(declared) if one not in _STANDARD)


def _arguments_of(function: Any, name: str) -> tuple[str, ...]:
    """Those of `ARGUMENTS` that the function asks for."""
    if inspect.isclass(function) or not callable(function):
        raise InputError(f"The estimator {name} is not a function. Give a function, or an object that can be called.")
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        raise InputError(f"The estimator {name} has no signature. Wrap it in a function of `equity`.") from None
    for one in parameters:
        required = one.default is one.empty and one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)
        if required and (one.name not in ARGUMENTS or one.kind is one.POSITIONAL_ONLY):
            raise InputError(
                f"The estimator {name} needs {one.name!r}, which is not among the keyword arguments that it is "
                f"given. {suggest(one.name, ARGUMENTS)}"
            )
    # A function that has its own value for `random` keeps it.
    named = [one.name for one in parameters if one.name != "random" or one.default is one.empty or one.default is None]
    takes_any = any(one.kind is one.VAR_KEYWORD for one in parameters)
    return tuple(name for name in ARGUMENTS if name in named or (takes_any and name not in _BY_NAME_ONLY))


@dataclass(frozen=True)
class _Fit:
    function: Callable[..., Any]
    arguments: tuple[str, ...]
    estimated: tuple[str, ...]
    on_error: Callable[[str], None]

    def __call__(self, sample: Sample, options: Options) -> Estimates:
        names = [*self.estimated, *_errors_of(self.estimated), "log_likelihood"]
        found = {name: np.full(len(sample), np.nan) for name in names}
        returned = {name: np.zeros(len(sample), bool) for name in names}
        status = np.zeros(len(sample), np.int8)
        first_traceback = ""
        for index in range(len(sample)):
            try:
                for name, value in _checked(self._call(sample, options, index), names).items():
                    found[name][index], returned[name][index] = value, True
            except (Exception, SystemExit):
                status[index] = Status.ESTIMATOR_RAISED
                first_traceback = first_traceback or traceback.format_exc()
        if first_traceback:
            self.on_error(first_traceback)
        for name in self.estimated:
            status[(status == Status.OK) & returned[name] & ~_possible(name, found[name])] = Status.NOT_CONVERGED
        kept = {name: np.where(status == Status.OK, values, np.nan) for name, values in found.items()}
        return _completed(kept, sample, options) | _intervals(kept, self.estimated) | {"status": status}

    def _call(self, sample: Sample, options: Options, index: int) -> Any:
        # Copies, so that a function which writes to its arguments harms no other fit.
        given: dict[str, Any] = {name: np.array(values) for name, values in sample.series(index)._asdict().items()}
        given |= {
            "horizon": float(options.horizon[index]),
            "default": options.default,
            "fixed": {name: float(value[index]) if np.ndim(value) else value for name, value in options.fixed.items()},
            "payout": float(sample.take(slice(index, index + 1)).payout[0]) if "payout" in sample.inputs else 0.0,
            "debt_changes": "financing" if sample.financing else "returns",
        }
        if "random" in self.arguments:
            given["random"] = _generator(options.seed, index if options.streams is None else options.streams[index])
        return self.function(**{name: given[name] for name in self.arguments})


def _generator(seed: int, stream: int) -> np.random.Generator:
    from mcengine.kernels.random_purposes import Purpose

    key, counter = np.array([seed, stream], np.uint64), [0, 0, 0, int(Purpose.USER_ESTIMATOR)]
    return np.random.Generator(np.random.Philox(key=key, counter=counter))


def _checked(result: Any, names: list[str]) -> dict[str, float]:
    if not isinstance(result, Mapping) or "volatility" not in result:
        raise TypeError(f"The estimator returned {result!r:.80}. It must return a dict with at least 'volatility'.")
    for name, value in result.items():
        if name not in names:
            raise TypeError(
                f"The estimator returned {name!r}, which is unknown. {suggest(name, names)} "
                f"Declare a further parameter with function.parameters = [{name!r}]."
            )
        if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf":
            raise TypeError(f"The estimator returned {name} = {value!r:.80}. It must be one number, for the last day.")
    for low in [name for name in names if name.endswith("_low")]:
        high = f"{low[:-4]}_high"
        if (low in result) != (high in result) or result.get(low, 0) > result.get(high, 0):
            raise TypeError(f"The estimator returned no interval in {low} and {high}. Give both, the lower first.")
    return {name: float(value) for name, value in result.items()}


def _possible(name: str, values: np.ndarray) -> np.ndarray:
    if name == "pd":
        return (values >= 0) & (values <= 1)
    return np.isfinite(values) & ((values > 0) | (name not in ("asset", "volatility")))


def _completed(found: Estimates, sample: Sample, options: Options) -> Estimates:
    """Merton's model gives whatever the function did not."""
    from mcengine.estimators.inversion import implied_asset
    from mcengine.models.assets.gbm.model import GBM

    estimated = ~np.isnan(found["drift"])
    drift = np.where(estimated, found["drift"], options.drift)
    asset = found["asset"].copy()
    rows = np.flatnonzero(np.isnan(asset) & ~np.isnan(found["volatility"]))
    equity, debt, rate, maturity = (sample.last(name)[rows] for name in DAILY)
    asset[rows] = implied_asset(equity, debt, rate, maturity, found["volatility"][rows], sample.payout[rows])
    asset[~_possible("asset", asset)] = np.nan
    model = GBM(drift=drift, volatility=found["volatility"], payout=sample.payout)
    merton_pd = model.default_probability(asset, sample.last("debt"), options.horizon, options.default)
    pd = np.where(np.isnan(found["pd"]), merton_pd, found["pd"])
    return found | {"drift": drift, "drift_estimated": estimated.astype(float), "asset": asset, "pd": pd}


def _intervals(found: Estimates, names: tuple[str, ...]) -> Estimates:
    """The function's own, or else those of its standard errors."""
    from mcengine.numerics.confidence import Z_95

    return {
        end: np.where(np.isnan(found[end]), found[name] + z * found[f"{name}_se"], found[end])
        for name in names
        for end, z in ((f"{name}_low", -Z_95), (f"{name}_high", Z_95))
    }
