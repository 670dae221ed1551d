"""Random single firms with exact answers, over every model, rule and sampling, with the corners drawn on purpose.

`python -m tests.studies.default_probability.audit SEED ROUNDS` prints the table of the manual, and the worst cases.
"""

import itertools
import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import mcengine as mc
from mcengine.models.registry import KINDS, model_class
from tests.studies.default_probability.studies import SAMPLINGS

PATHS = 2**13
FAMILIES = [(kind, rule) for kind in KINDS for rule in model_class(kind)._rules]
_IDLE = ("has no effect", "only asks for the spread", "has no spread")


def _between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _one_of(rng, *values):
    return values[rng.integers(len(values))]


def _model(rng, kind, horizon):
    volatility = _one_of(rng, 0.002, _between(rng, 0.002, 0.05), _between(rng, 0.05, 0.8), _between(rng, 0.1, 0.4))
    diffusion = {"drift": rng.uniform(-0.03, 0.15), "volatility": volatility, "payout": _one_of(rng, 0, 0.03)}
    if kind == "heston":  # Feller's ratio runs from 0.01 to 1,000
        variance = {"long_run_volatility": volatility * _between(rng, 0.5, 2), "reversion": _between(rng, 0.2, 5)}
        variance["volatility_of_variance"] = volatility * _one_of(rng, 0, *(_between(rng, low, 4) for low in (0.2, 1)))
        return diffusion | variance | {"correlation": rng.uniform(-0.95, 0.5)}
    recovery, jump_rate = {"recovery": _one_of(rng, 0, 0.4, 0.8)}, _between(rng, 1e-3, 5)
    intensity = _between(rng, 1e-9, 0.5) if rng.random() < 0.3 else _between(rng, 5e-3, 0.5)
    hazard = recovery | {"recovery_of": _one_of(rng, "treasury", "market", "face")}
    vasicek = {"volatility": volatility, "risk_premium": rng.uniform(0, 0.06), "rate": 0.03, **recovery}
    vasicek |= {"mean_rate": rng.uniform(0, 0.07), "reversion": _between(rng, 0.05, 1)}
    vasicek |= {"rate_volatility": _between(rng, 0.001, 0.02), "correlation": rng.uniform(-0.7, 0.7)}
    kou = {"up_probability": rng.uniform(0, 0.8), "up_decay": _between(rng, 5, 50), "down_decay": _between(rng, 3, 50)}
    lognormal = {"jump_mean": rng.uniform(-0.3, 0.05), "jump_volatility": _between(rng, 0.01, 0.3)}
    cir = {"mean_intensity": intensity * _between(rng, 0.3, 3), "reversion": _between(rng, 0.05, 2)}
    target = {"leverage_reversion": _between(rng, 0.02, 0.5), "target_leverage": rng.uniform(0.4, 1)}
    rollover = {"coupon": rng.uniform(0, 5), "maturity": _one_of(rng, None, 1, 10), "tax_rate": rng.uniform(0, 0.3)}
    coupons = _one_of(rng, None, None, {horizon / 4: 2.0, 3 * horizon / 4: 2.0})
    return {
        "gbm": diffusion,
        "cev": diffusion | {"elasticity": _one_of(rng, 0.5, rng.uniform(-2, 1), rng.uniform(0, 2))},
        "kou": diffusion | {"jump_rate": jump_rate, **kou},
        "merton_jump": diffusion | {"jump_rate": jump_rate, **lognormal},
        "qgaussian": {"q": rng.uniform(1, 2), "beta": volatility**-2},
        "constant_intensity": hazard | {"intensity": intensity},
        "piecewise_intensity": hazard | {"intensity": {time: intensity * _between(rng, 0.3, 3) for time in (0.5, 3)}},
        "cir_intensity": hazard | {"intensity": intensity, "volatility": _between(rng, 0.01, 0.5), **cir},
        "longstaff_schwartz": vasicek,
        "collin_dufresne_goldstein": vasicek | target,
        "leland_toft": diffusion | {"bankruptcy_cost": rng.uniform(0, 0.6), **rollover},
        "geske": diffusion | {"short_debt": rng.uniform(0, 40), "short_horizon": horizon / 2, "coupons": coupons},
        "giesecke_goldberg": diffusion | recovery | {"barrier_deviation": _one_of(rng, None, _between(rng, 1e-3, 0.2))},
    }[kind]


def _firm(rng, kind, rule, horizon):
    firm = {"horizon": horizon}
    if "intensity" not in kind:
        fall = _one_of(rng, 0.001, _between(rng, 0.001, 0.05), _between(rng, 0.02, 0.5), _between(rng, 0.2, 3))
        firm |= {"asset": 100, "debt": 100 * np.exp(-fall)}
    if rule in ("first_passage", "monitored") and kind != "collin_dufresne_goldstein" and rng.random() < 0.3:
        firm |= {"barrier": firm["debt"] * (1 - fall * rng.uniform(0, 0.3)), "barrier_growth": rng.uniform(-0.03, 0.05)}
    if kind in ("leland_toft", "geske") or (rule in ("maturity", "native") and rng.random() < 0.5):
        firm["rate"] = 0.03
    return firm


def _monitored_gbm(model, firm, steps):
    """The density of the survivors, carried from date to date by quadrature. Every term of the PD is positive."""
    step, growth = firm["horizon"] / steps, firm.get("barrier_growth", 0)
    barrier = np.log(firm.get("barrier", firm["debt"]) / 100)
    law = stats.norm((model._growth - model.volatility**2 / 2 - growth) * step, model.volatility * np.sqrt(step))
    nodes, weights = np.polynomial.legendre.leggauss(200)
    places, masses, pd = np.zeros(1), np.ones(1), 0.0
    for date in range(1, steps):
        pd += masses @ law.cdf(barrier - places)
        centre, reach = date * law.mean(), 12 * law.std() * np.sqrt(date)
        low = max(barrier, centre - reach)
        half = max(centre + reach - low, 0) / 2
        after = low + half * (1 + nodes)
        places, masses = after, half * weights * (law.pdf(after[:, None] - places) @ masses)
    return pd + masses @ law.cdf(max(barrier, np.log(firm["debt"] / 100) - growth * firm["horizon"]) - places)


def _heston_passage(model, firm):
    """With no correlation, and a barrier that grows as assets do, the clock is independent and reflection holds."""
    horizon, barrier = firm["horizon"], firm.get("barrier", firm["debt"])
    level = max(firm["debt"], barrier * np.exp(model._growth * horizon))
    law, mirrored = model._with(**{key: np.full(1, value) for key, value in model._numbers().items()})._expected(
        np.full(1, 100.0), np.full(1, level * (100 / barrier) ** 2), np.full(1, horizon)
    )
    with np.errstate(all="ignore"):
        recovers = 100 / barrier * np.exp(law.log_tail(mirrored, upper=True)[0])
    return model.default_probability(100, level, horizon) + recovers


def _exact_pd(kind, rule, model, firm, steps):
    if rule == "monitored" and kind == "gbm":
        return _monitored_gbm(model, firm, steps)
    given = {key: value for key, value in firm.items() if key != "rate" or kind in ("leland_toft", "geske")}
    if rule == "monitored":  # on one date, it is default at maturity at the higher of the debt and the barrier
        barrier = given.pop("barrier", 0) * np.exp(given.pop("barrier_growth", 0) * firm["horizon"])
        return model.default_probability(**given | {"debt": max(firm["debt"], barrier)}, default="maturity")
    if (kind, rule) == ("heston", "first_passage"):
        return _heston_passage(model, firm)
    if not model.has_closed_form(rule):  # lognormal jumps, which `draw` gives no size
        model = mc.GBM(drift=model.drift, volatility=model.volatility, payout=model.payout)
    return model.default_probability(**given, default=rule)


def draw(rng, kind, rule, sampling):
    """A scenario and its PD. It is drawn again until that PD is one that the sampling is meant for."""
    least = 1e-12 if sampling == "importance" else 20 / PATHS
    while True:
        horizon, steps_per_year = _one_of(rng, 0.25, 1, 1, 1, 5, 10, 30), _one_of(rng, 1, 1, 4, 12)
        if rule == "monitored":
            horizon = _one_of(rng, 1, 2, 3) if kind == "gbm" else 1 / steps_per_year
        parameters, firm = _model(rng, kind, horizon), _firm(rng, kind, rule, horizon)
        if (kind, rule) == ("merton_jump", "first_passage"):
            parameters |= {"jump_mean": 0, "jump_volatility": 0}
        if (kind, rule) == ("heston", "first_passage"):
            parameters["correlation"], firm["barrier_growth"] = 0, parameters["drift"] - parameters["payout"]
        model = model_class(kind)(**parameters)
        try:
            pd = _exact_pd(kind, rule, model, firm, round(horizon * steps_per_year))
        except mc.InputError:  # a barrier's deviation that its mean does not allow
            continue
        if least < pd < 1 - 20 / PATHS:
            keys = {"seed": int(rng.integers(2**32)), "paths": PATHS, "default": rule, "sampling": sampling}
            keys |= {"steps_per_year": steps_per_year, "firm": firm, "models": {kind: model}}
            return {"study": "default_probability", **keys}, pd


def _trial(scenario, pd):
    """One row for each figure that has an exact value. A warning that a setting is idle excuses nothing."""
    found = mc.run(scenario, threads=1).squeeze()
    texts = [text for text in found.attrs["warnings"] if not any(idle in text for idle in _IDLE)]
    for name in ("pd", "lgd", "spread"):
        exact = pd if name == "pd" else float(found.get(f"{name}_exact", np.nan))
        if np.isfinite(exact):
            value, error = float(found[name]), float(found[f"{name}_se"])
            if name == "spread" and not 1e-12 < float(found.risk_neutral_pd_exact) < 1:
                continue
            off = 0.0 if abs(value - exact) <= 1e-9 * abs(exact) + 1e-15 * (name == "lgd") else abs(value - exact)
            z = off and (off / error if error > 0 else np.inf)
            covered = bool(found.pd_low <= pd <= found.pd_high) if name == "pd" else z <= 1.96
            yield {"figure": name, "covered": covered, "z": z, "warnings": texts}


def audit(seed, rounds, families=FAMILIES):
    """Each round has one scenario for every model, rule and sampling."""
    rows = []
    plan = itertools.product(range(rounds), families, SAMPLINGS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mc.ResultWarning)
        for case, (number, (kind, rule), sampling) in enumerate(plan):
            rng = np.random.default_rng([seed, number, FAMILIES.index((kind, rule)), SAMPLINGS.index(sampling)])
            scenario, exact = draw(rng, kind, rule, sampling)
            labels = {"case": case, "model": kind, "rule": rule, "sampling": sampling, "scenario": scenario}
            rows += [labels | row for row in _trial(scenario, exact)]
    return pd.DataFrame(rows)


def table(trials, by):
    """For each family: its cases, the share of intervals that cover, the worst unwarned score and the share excused."""
    warned = trials.warnings.map(bool)
    scored = trials.assign(unwarned=trials.z.where(~warned), excused=warned & ~trials.covered)
    columns = {"cases": ("case", "nunique"), "covered": ("covered", "mean"), "worst": ("unwarned", "max")}
    return scored.groupby(by, sort=False).agg(**columns, excused=("excused", "mean"))


def families_table(trials):
    """PDs by model, by rule and by sampling; then each figure over all of them. Models with one rule are pooled."""
    pds = trials[trials.figure == "pd"]
    pds = pds.assign(model=pds.model.where(pds.rule != "native", [KINDS[kind].split(".")[0] for kind in pds.model]))
    return pd.concat([*(table(pds, by) for by in ("model", "rule", "sampling")), table(trials, "figure")])


if __name__ == "__main__":
    trials = audit(int(sys.argv[1]), int(sys.argv[2]))
    print(families_table(trials).round(3).to_string())
    for row in trials[np.isfinite(trials.z) | ~trials.warnings.map(bool)].nlargest(8, "z").itertuples():
        print(f"\n{row.figure} is {row.z:.1f} errors off in {row.scenario}", *row.warnings, sep="\n")
