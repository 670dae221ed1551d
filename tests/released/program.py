"""A program for commit 0159a20 that uses every public name, argument, command, flag and scenario key.

`python tests/released/program.py FOLDER` works in that folder, and leaves record.json there. It must keep running on
the released code too, so it uses nothing newer. If it fails, mend the package and not the program.
"""

import builtins
import io
import json
import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from distributed import Client
from recording import INVENTORY, RECORD, call, command, keep, run

import mcengine as mc
import scenarios

FIRM = {"asset": 100.0, "debt": 60.0, "horizon": 2.0, "rate": 0.04, "barrier": 50.0, "barrier_growth": 0.01}
ARGUMENTS = FIRM | {"next_asset": 90.0, "to": "debt", "distance": 3.0, "pd": 0.002, "equity_ratio": 0.4, "drift": 0.05}
ARGUMENTS |= {"low": 0.95, "high": 1.0, "loss": "squared", "number": 11, "recovery": 0.4, "recovery_of": "face"}
SPECIAL = {
    "PiecewiseIntensity.from_default_probabilities": {"pd": {1: 0.002, 5: 0.02}},
    "PiecewiseIntensity.from_spreads": {"spread": {1: 0.01, 3: 0.015}},
    "PiecewiseIntensity.from_model": {"model": mc.GBM(drift=0.08, volatility=0.25), "horizon": [1, 2]}
    | {"asset": 100, "debt": 70, "default": "first_passage"},
    "Geske.default_probability": {"horizon": 3.0},
}


def exceptions():
    for name, base in INVENTORY["exceptions"].items():
        assert issubclass(getattr(mc, name), getattr(builtins, base))
    try:
        mc.GBM(volatility=-1)
    except mc.InputError as error:
        keep("InputError", "volatility" in str(error))
    keep("__version__", isinstance(mc.__version__, str))


def models():
    for name, parameters in [*scenarios.MODELS.values(), ("ChiangTsai", {"a": 0.5, "b": 1.2})]:
        model = call(name, getattr(mc, name), **parameters)
        for attribute in INVENTORY["attributes"][name]:
            keep(f"{name}.{attribute}", getattr(model, attribute))
            RECORD["attributes"].setdefault(name, []).append(attribute)
        for method in (one for one in INVENTORY["calls"] if one.startswith(f"{name}.")):
            use_method(model, method)


def use_method(model, name):
    method, parameters = getattr(model, name.partition(".")[2]), INVENTORY["calls"][name]
    if parameters and parameters[0][1] == "var_positional":  # the q-Gaussian model prices nothing, and says so
        try:
            method(100.0, 60.0, horizon=2.0, rate=0.04)
        except mc.InputError:
            RECORD["arguments"][name] = [one for one, *_ in parameters]
        return
    rule = next((one for one in ("first_passage", "native", "maturity") if model.has_closed_form(one)), "maturity")
    known = ARGUMENTS | {"default": rule} | SPECIAL.get(name, {})
    values = {one: known[one] for one, kind, *_ in parameters if kind != "var_keyword"} | SPECIAL.get(name, {})
    if "barrier_growth" in values and (rule != "first_passage" or type(model) is not mc.GBM):
        values["barrier_growth"] = 0.0
        values["barrier"] = values["barrier"] if rule == "first_passage" else None
    call(name, method, **values)
    optional = {one for one, _, *default in parameters if default}
    if optional and name != "PiecewiseIntensity.from_spreads":
        keep(f"{name} by default", method(**{one: value for one, value in values.items() if one not in optional}))


def portfolio_formulas():
    def use(name, **values):
        return call(name, getattr(mc, name), **values)

    pair = {"pd": 0.01, "other_pd": 0.02}
    joint = use("joint_default_probability", **pair, asset_correlation=0.3)
    linear = use("default_correlation", **pair, asset_correlation=0.3)
    use("asset_correlation", **pair, default_correlation=None, joint_probability=joint)
    use("asset_correlation", **pair, default_correlation=linear)
    use("basel_capital", pd=0.01, lgd=0.4, maturity=3.0)
    use("default_count_distribution", pd=0.02, correlation=0.1, firms=10)
    use("vasicek_cdf", pd=0.02, correlation=0.1, share=0.05)
    use("vasicek_quantile", pd=0.02, correlation=0.1, level=0.99)
    use("nearest_correlation", matrix=[[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])
    use("risk_measures", losses=np.arange(1000.0), levels=[0.9, 0.99], weights=np.ones(1000))
    use("fit_asset_correlation", defaults=[2, 9, 1, 14, 4, 0, 6, 3], obligors=400, method="mle")


def fits():
    outlook = {"maturity": 2.0, "horizon": 0.5, "default": "first_passage"}
    options = {"periods_per_year": 250, "estimator": "mle", "fixed": {"drift": 0.05}, "asset_series": True}
    options |= {"drift": None, "bounds": {"volatility": [0.01, 2]}}
    found = call("fit", mc.fit, equity=scenarios.EQUITY, debt=60.0, rate=0.03, **outlook, **options)
    keep("fit with a drift", mc.fit(scenarios.EQUITY, 60.0, 0.03, estimator="jmr_rv", drift=0.05))
    firm = {"equity": 3.0, "equity_volatility": 0.8, "debt": 10.0, "rate": 0.05}
    call("fit_snapshot", mc.fit_snapshot, **firm, **outlook, estimator="naive", drift=0.06)
    call("diagnose", mc.diagnose, assets=found.asset_series, periods_per_year=250, lags=5, resamples=19, seed=1)
    grid = {"horizon": 0.5, "steps_per_year": 12, "paths": 10, "seed": 1}
    call("simulate", mc.simulate, model=mc.GBM(drift=0.05, volatility=0.2), asset=100.0, **grid)


def studies():
    scenarios.write_files()
    results = {}
    for name, scenario in scenarios.SCENARIOS.items():
        is_kept = name in scenarios.GROUPS
        results[name] = run(name, scenario, store=f"{name}.zarr" if is_kept else None)
        if is_kept:
            keep(f"store {name}", xr.open_zarr(f"{name}.zarr"))
            keep(f"group of {name}", xr.open_zarr(f"{name}.zarr", group=scenarios.GROUPS[name]))
            keep(f"csv of {name}", pd.read_csv(io.StringIO(command(f"show {name}.zarr --csv"))))
    options = {"horizon": 0.25, "observed_until": "2025-06-30", "resamples": 20, "matched_samples": 5, "seed": 1}
    scores = call("score", mc.score, fits=results["fits"], defaults=scenarios.DEFAULTS, firm=None, **options)
    call("empirical_pd", mc.empirical_pd, distance_to_default=2.5, scores=scores)
    call("replay", mc.replay, source="bias.zarr", replication=3, allow_code=False, model="gbm", debt=70)
    call("plots", mc.plots, result=results["stopped"], model="gbm")


def commands_and_clusters():
    assert mc.__version__ in command("--version")
    listed = command("examples")
    for name in INVENTORY["examples"]["names"]:
        assert name in listed
        command(f"examples {name}")
        assert Path(f"{name}.toml").is_file()
    command("run no-such-scenario.toml", status=2)
    small = "run default-probability.toml --set paths=1000"
    assert command(f"{small} --dry-run")
    inputs = "prices.csv --debt sheets.csv --rate 3% --shares 10 --estimator kmv mle --window 40 --maturity 2"
    options = "--periods-per-year 250 --reporting-lag 5 --horizon 0.25 --default first_passage --defaults defaults.csv"
    command(f"calibrate {inputs} --date 2024-04-30 --date 2024-05-31")
    Path("local.toml").write_text('kind = "local"\nworkers = 1\nminimum_workers = 1\nwait = 60\ntls = false\n')
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "set_as_default": False}
    with Client(processes=False, n_workers=1, threads_per_worker=1, **loopback) as client:
        for line in (f"{small} --out a.zarr", f"calibrate {inputs} {options} --every month --set seed=1 --out b.zarr"):
            first = command(f"{line} --scheduler {client.scheduler.address} --overwrite --allow-code")
            # The store is finished by now, so these start no process.
            for placement in ("--threads 1", "--workers 1", "--cluster local.toml"):
                assert command(f"{line} {placement}") == first
        scenario = scenarios.SCENARIOS["stopped"]
        options = {"overwrite": True, "allow_code": True, "progress": False}
        call("run", mc.run, scenario=scenario, store="c.zarr", client=client, threads=None, **options)
    for placement in ({"workers": 1}, {"cluster": "local.toml"}):
        call("run", mc.run, scenario=scenario, store="c.zarr", client=None, threads=None, **placement)
    call("run", mc.run, scenario=scenario, store=None, client=None, threads=1)
    assert "finished" in command("status a.zarr")
    assert "OK" in command("verify b.zarr --sample 0")
    assert "OK" in command("verify a.zarr --sample 1 --scenario default-probability.toml --allow-code")
    assert "gbm" in command("show a.zarr")
    Path("a.html").write_text("another file")
    command("report c.zarr --out a.html --overwrite")
    assert "<html" in Path("a.html").read_text(encoding="utf-8")
    assert call("write_report", mc.write_report, store="c.zarr", out="b.html", overwrite=True).is_file()


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    warnings.simplefilter("ignore", mc.ResultWarning)
    for part in (exceptions, models, portfolio_formulas, fits, studies, commands_and_clusters):
        part()
    Path("record.json").write_text(json.dumps(RECORD))
