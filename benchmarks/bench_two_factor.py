"""Steps of the models with a second factor, beside GBM's on the same grid; and the closed forms that cost most."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import mcengine as mc
from benchmarks.bench_paths import DIFFUSION, STEPS, scenario
from benchmarks.timing import Measurement, best_cpu_seconds

PATHS = 2**19
VASICEK = {"volatility": 0.3, "rate": 0.04, "mean_rate": 0.06, "reversion": 0.3, "rate_volatility": 0.02}
VASICEK |= {"correlation": -0.25}
TARGET = {"leverage_reversion": 0.18, "target_leverage": 0.6, "rate_sensitivity": 2.8}
CIR = {"intensity": 0.02, "mean_intensity": 0.04, "reversion": 0.5, "volatility": 0.15}

STEPPERS = {
    "Longstaff-Schwartz, monitored": ({"kind": "longstaff_schwartz", **VASICEK}, "monitored"),
    "Longstaff-Schwartz, first passage": ({"kind": "longstaff_schwartz", **VASICEK}, "first_passage"),
    "Collin-Dufresne-Goldstein, monitored": ({"kind": "collin_dufresne_goldstein", **VASICEK, **TARGET}, "monitored"),
    "CIR intensity": ({"kind": "cir_intensity", **CIR}, "native"),
}


def _steps() -> Iterator[Measurement]:
    """Whole runs on one thread, beside GBM under the same rule. Monitoring as well keeps GBM on the grid."""
    gbm = {"kind": "gbm", **DIFFUSION}
    runs = {"monitored": (gbm, "monitored"), "first_passage": (gbm, ["monitored", "first_passage"]), **STEPPERS}
    work = {name: partial(mc.run, scenario(model, PATHS, rule), threads=1) for name, (model, rule) in runs.items()}
    per_step = {name: seconds / PATHS / STEPS for name, seconds in best_cpu_seconds(work, rounds=3).items()}
    for name, (_, rule) in STEPPERS.items():
        rival, target = ("monitored", "") if rule == "native" else (rule, "0.25")
        yield Measurement(name, per_step[name], "step", "our GBM step", per_step[rival], target)


def _closed_forms() -> Iterator[Measurement]:
    many, assets = np.linspace(30, 80, 1000), {"drift": 0.08, "volatility": 0.25}
    rolled = mc.LelandToft(**assets, coupon=3, maturity=5, tax_rate=0.35, bankruptcy_cost=0.5)
    coupons = mc.Geske(**assets, coupons={time / 2: 2 for time in range(1, 21)})
    calls = {
        "Fortet's equation in two factors": (mc.LongstaffSchwartz(**VASICEK).default_probability, many[::200], 5),
        "Geske PD, two dates": (mc.Geske(**assets, short_debt=20).default_probability, many, 5, 0.05),
        "Geske PD, twenty coupons": (coupons.default_probability, many[::200], 10, 0.05),
        "Leland-Toft equity": (rolled.equity, many, 0.05),
        "Giesecke-Goldberg PD": (mc.GieseckeGoldberg(**assets).default_probability, many[::10], 5),
    }
    seconds = best_cpu_seconds({name: partial(call, 100, *rest) for name, (call, *rest) in calls.items()}, rounds=2)
    for name, (_, debts, *_) in calls.items():
        yield Measurement(name, seconds[name] / len(debts), "point")


def measure() -> Iterator[Measurement]:
    yield from _steps()
    yield from _closed_forms()
