"""Small scenarios, and ways to look into their results."""

import xarray as xr

import mcengine as mc

GBM = {"drift": 0.1, "volatility": 0.3}
CEV = {**GBM, "elasticity": 0.5}
KOU = {**GBM, "jump_rate": 3, "up_probability": 0.3, "up_decay": 25, "down_decay": 10}
MERTON_JUMP = {**GBM, "jump_rate": 2, "jump_mean": -0.1, "jump_volatility": 0.1}
LELAND_TOFT = {**GBM, "payout": 0.03, "maturity": 5.0, "tax_rate": 0.35, "bankruptcy_cost": 0.5}


def scenario(firm=(), sample=(), **top):
    return {
        "study": "estimator_bias",
        "seed": 7,
        "replications": 40,
        "estimators": ["kmv"],
        "firm": {"asset": 100, "debt": 60, "rate": 0.05, **dict(firm)},
        "sample": {"years": 1, "steps_per_year": 52, **dict(sample)},
        "models": {"gbm": GBM},
        **top,
    }


def run_with_draws(values, store, **options):
    summary = mc.run(values, store, **options)
    return summary, xr.open_zarr(store, group="draws", chunks=None).load()


def refit(data, estimator, **options):
    """Fit a replayed replication."""
    periods = data.attrs["periods_per_year"]
    return mc.fit(
        data.equity, data.debt, data.rate, data.maturity, periods_per_year=periods, estimator=estimator, **options
    )
