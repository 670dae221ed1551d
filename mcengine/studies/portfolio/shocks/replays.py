"""The change in calibrated firms between two dates, applied to the firms of the book."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mcengine.errors import InputError
from mcengine.models.domains import Domain, parameter_domains
from mcengine.portfolio.firms import FirmGroup
from mcengine.studies.portfolio.inputs.portfolio import Portfolio
from mcengine.studies.portfolio.scenario import Replay
from mcengine.tables.firms import match_firms
from mcengine.tables.wording import counted, listed

_RATIOS = ("asset", "debt", "reference_asset", "volatility", "beta", "up_decay", "down_decay")
"""These change by their ratio, and the other parameters by their difference."""
_STAND_INS = {"drift": "rate", "reference_asset": "asset", "short_debt": "debt", "coupon": "debt"}
_MARGIN = 1e-9


@dataclass(frozen=True)
class History:
    changes: Mapping[str, np.ndarray]
    """By parameter, over the book's firms: the log of a ratio, or a difference. The barrier is a share of the debt."""

    def applied(self, group: FirmGroup, shares: np.ndarray) -> FirmGroup:
        """`shares` holds how much of its change each of the book's firms takes."""
        if not _takes_history(group):
            return group
        old, domains = {**group.model._numbers(), **group.arguments}, parameter_domains(type(group.model))

        def change(name: str) -> np.ndarray:
            return (self.changes[name] * shares)[group.index] if name in self.changes else np.zeros(len(group.index))

        new = {}
        for name, values in old.items():
            source = name if name in self.changes else _STAND_INS.get(name, name)
            step = change(source) * (group.drift_follows_rate if name == "drift" else 1)
            moved = values * np.exp(np.clip(step, -100, 100)) if source in _RATIOS else values + step
            new[name] = np.where(step == 0, values, _within(moved, domains.get(name, Domain())))
        if "barrier" in old:
            new["barrier"] = np.maximum(old["barrier"] + change("barrier") * old["debt"], 0) * np.exp(change("debt"))
        arguments = {name: new.pop(name) for name in group.arguments}
        rate = group.rate + change("rate")
        return dataclasses.replace(group, model=group.model._with(**new), arguments=arguments, rate=rate)


def _within(values: np.ndarray, domain: Domain) -> np.ndarray:
    return np.clip(
        values, domain.low + _MARGIN * (domain.open_low and domain.low != 0), domain.high - _MARGIN * domain.open_high
    )


def _takes_history(group: FirmGroup) -> bool:
    return {"asset", "debt"} <= group.arguments.keys() and not getattr(group.model, "coupons", None)


def read_history(portfolio: Portfolio, key: str, replay: Replay, struck: np.ndarray) -> History:
    """A firm that lacks a fit takes the median firm's change, or its own up to its last fit if that is worse."""
    key, inputs, firms = f"{key}.replay", portfolio.inputs, np.array(portfolio.holdings.firms, object)
    start, end = _both_dates(portfolio, key, replay)
    reached = np.zeros(len(firms), bool)
    for group in filter(_takes_history, portfolio.marginals.firm_groups):
        reached[group.index] = struck[group.index]
    if not reached.any():
        raise InputError(
            f"{key} needs firms under a model with assets, and the stress has none. A firm's own pd or rating comes "
            "before its calibration: delete it, or use pd_scale."
        )
    if missed := int((struck & ~reached).sum()):
        inputs.notices.append(f"{key} leaves {counted(missed, 'firm')} alone: no model with assets sets their PDs.")
    inputs.other_reading.append(f"{key}: the change from {start.date:%Y-%m-%d} to {end.date:%Y-%m-%d}.")
    common = start.fits.index.intersection(end.fits.index, sort=False)
    if common.empty:
        raise InputError(f"{key}: no firm has a good fit on both dates. Choose others.")
    gone = start.fits.index.difference(common, sort=False)
    later = pd.concat([end.fits.loc[common], *([start.last_fits(gone, end.date)] if len(gone) else [])])
    earlier = start.fits.loc[later.index]
    falls = np.subtract(*(ndtri(fits["pd"].clip(1e-300, 1 - 1e-16).to_numpy()) for fits in (later, earlier)))
    median, places = (
        np.argsort(falls[: len(common)], kind="stable")[len(common) // 2],
        match_firms(firms.tolist(), later.index.tolist()),
    )
    is_gone = places >= len(common)
    is_lacking = (places < 0) | (is_gone & (falls[places] <= falls[median]))
    for named, words in (
        (is_gone & ~is_lacking, "its own change up to its last fit"),
        (is_lacking, f"the change of the median firm, {common[median]!r}"),
    ):
        if (named := named & reached).any():
            inputs.notices.append(
                f"{key}: one of its dates has no good fit of {listed(firms[named].tolist())}, so each takes {words}. "
                "For a firm that failed in between, that may be too mild."
            )
    changes = (_parameters(later) - _parameters(earlier)).dropna(axis=1, how="all").fillna(0.0)
    changes = changes.iloc[np.where(is_lacking, median, places)]
    return History({str(name): values.to_numpy(float) for name, values in changes.items()})


def _parameters(fits: pd.DataFrame) -> pd.DataFrame:
    """On the scales on which they change."""
    fits = fits.select_dtypes("floating")
    shares = {"barrier": fits["barrier"] / fits["debt"]} if "barrier" in fits else {}
    return fits.assign(**shares, **{name: np.log(fits[name].where(fits[name] > 0)) for name in _RATIOS if name in fits})


def _both_dates(portfolio: Portfolio, key: str, replay: Replay) -> list[Any]:
    from mcengine.studies.calibration.firms import calibrated_firms  # which brings the estimators with it

    own, inputs = portfolio.calibrated, portfolio.inputs
    if own is None and replay.store is None:
        raise InputError(f'{key} needs a calibration. Add calibration = {{store = "..."}}, or give {key}.store.')
    if replay.start is None and replay.store is not None:
        raise InputError(f"{key}.start is missing, and another store needs it. Give both dates.")
    store = own._store if replay.store is None else inputs.store(replay.store)
    estimator, found = replay.estimator or (own.estimator if replay.store is None else None), []
    for name, date in (("start", replay.start or own.date), ("end", replay.end)):
        try:
            found.append(calibrated_firms(store, None if pd.isna(date) else date, estimator, key))
        except InputError as error:
            raise InputError(str(error).replace(f"{key}.date", f"{key}.{name}")) from None
        inputs.notices += [f"{key}: {words}" for words in found[-1].warnings]
        inputs.checksums[f"{key}.{name}"] = found[-1].checksum
    start, end = (fits.date for fits in found)
    if pd.isna(start) or start >= end:
        dates = "no dates" if pd.isna(start) else f"{start:%Y-%m-%d} for its start and {end:%Y-%m-%d} for its end"
        raise InputError(
            f"{key} finds {dates} in the calibration, and needs an earlier and a later one. Give both, as in replay = "
            "[2007-06-30, 2008-12-31], and calibrate on those dates."
        )
    return found
