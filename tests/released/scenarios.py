"""Small scenarios that between them set every key of commit 0159a20, and give each key every word that it took."""

from pathlib import Path

import numpy as np
import pandas as pd

DIFFUSION = {"drift": 0.06, "volatility": 0.25, "payout": 0.01}
RECOVERY = {"recovery": 0.4, "recovery_of": "face"}
VASICEK = {"volatility": 0.2, "payout": 0.01, "risk_premium": 0.02, "rate": 0.04, "mean_rate": 0.05, "reversion": 0.3}
VASICEK |= {"rate_volatility": 0.02, "correlation": -0.25, "recovery": 0.5}
MODELS = {
    "gbm": ("GBM", DIFFUSION),
    "cev": ("CEV", DIFFUSION | {"elasticity": 0.7, "reference_asset": 100.0}),
    "kou": ("Kou", DIFFUSION | {"jump_rate": 1.0, "up_probability": 0.3, "up_decay": 25.0, "down_decay": 10.0}),
    "merton_jump": ("MertonJump", DIFFUSION | {"jump_rate": 1.0, "jump_mean": -0.05, "jump_volatility": 0.1}),
    "qgaussian": ("QGaussian", {"q": 1.3, "beta": 10.0}),
    "constant_intensity": ("ConstantIntensity", RECOVERY | {"intensity": 0.02}),
    "piecewise_intensity": ("PiecewiseIntensity", RECOVERY | {"intensity": {"1": 0.01, "5": 0.03}}),
    "cir_intensity": (
        "CIRIntensity",
        RECOVERY | {"intensity": 0.02, "mean_intensity": 0.03, "reversion": 0.5, "volatility": 0.1},
    ),
    "longstaff_schwartz": ("LongstaffSchwartz", VASICEK),
    "collin_dufresne_goldstein": (
        "CollinDufresneGoldstein",
        VASICEK | {"leverage_reversion": 0.18, "target_leverage": 0.55, "rate_sensitivity": 1.0},
    ),
    "leland_toft": (
        "LelandToft",
        DIFFUSION | {"coupon": 4.0, "maturity": 5.0, "tax_rate": 0.3, "bankruptcy_cost": 0.5},
    ),
    "geske": ("Geske", DIFFUSION | {"short_debt": 20.0, "short_horizon": 1.0, "coupons": {"0.5": 2.0}}),
    "giesecke_goldberg": (
        "GieseckeGoldberg",
        DIFFUSION | {"barrier_deviation": 0.1, "lowest_asset": 90.0, "recovery": 0.4},
    ),
}
TABLES = {kind: parameters for kind, (_, parameters) in MODELS.items()}
GBM = {"gbm": DIFFUSION}

DAYS = pd.bdate_range("2024-01-01", periods=130)
MOVES = np.random.default_rng(1).normal(0, 0.02, (len(DAYS), 7))
EQUITY = pd.DataFrame(40 * np.exp((MOVES[:, :1] + MOVES[:, 1:]).cumsum(axis=0)), DAYS, list("ABCDEF"))
DEFAULTS = pd.DataFrame({"firm": ["E", "F"], "date": ["2024-07-15", "2024-06-14"]})
SHEETS = pd.DataFrame({"firm": list("ABCDEF") * 2, "date": ["2023-09-30"] * 6 + ["2024-03-31"] * 6})
SHEETS["liabilities"] = np.tile(np.arange(40.0, 160, 20), 2)
LOANS = pd.DataFrame({"firm": list("ABCD"), "exposure": [100, 60, 20, 80], "sector": ["oil", "oil", "bank", "bank"]})
RATINGS = ["A", "B", "D"]


def write_files():
    (EQUITY / 10).rename_axis("date").to_csv("prices.csv")
    SHEETS.to_csv("sheets.csv", index=False)
    DEFAULTS.to_csv("defaults.csv", index=False)
    SHEETS.assign(liabilities=30.0).rename(columns={"liabilities": "book_equity"}).to_excel("book.xlsx", index=False)
    rows = [f"{day:%d/%m/%Y};{value:.3f}".replace(".", ",") for day, value in EQUITY["A"].items()]
    Path("untidy.csv").write_text(
        "\n".join(["Société", "Jour;Valeur", "01/01/2024;1", *rows, "01/07/2024;x"]), "cp1252"
    )
    Path("rates.csv").write_text("date,rate\n12/01/2023,3.5\n03/01/2024,3.25\n")


def pd_study(models, **keys):
    firm = {"asset": 100, "debt": 70}
    return {"study": "default_probability", "paths": 1024, "steps_per_year": 4, "firm": firm, "models": models} | keys


def bias_study(**keys):
    return {"study": "estimator_bias", "replications": 8, "sample": {"steps_per_year": 50}, "models": GBM} | keys


def calibration(**keys):
    return {"study": "calibration", "equity": EQUITY, "debt": SHEETS, "rate": 0.03} | keys


def portfolio(holdings, **keys):
    return {"study": "portfolio", "paths": 2000, "levels": 0.95, "holdings": holdings} | keys


def own_estimator(equity, debt, step):
    return {"volatility": float((np.diff(np.log(equity + debt)) / np.sqrt(step)).std())}


SCENARIOS = {
    "paths": pd_study(
        GBM | {"jumpy": {"kind": "kou", **TABLES["kou"]}},
        seed=1,
        block_scale=2,
        default=["maturity", "first_passage", "monitored"],
        sampling="plain",
        keep_paths=3,
        firm={"asset": 100, "debt": 70, "horizon": [1, 2], "barrier": 60, "barrier_growth": 0.01, "rate": 0.03},
    ),
    "models": pd_study(
        TABLES,
        default=["maturity", "first_passage", "native"],
        firm={"asset": 100, "debt": 70, "horizon": 2, "rate": 0.04},
    ),
    "antithetic": pd_study(GBM, sampling="antithetic"),
    "sobol": pd_study(GBM, sampling="sobol"),
    "stopped": pd_study(GBM, sampling="importance", target_relative_error=0.1),
    "bias": bias_study(
        seed=1,
        block_scale=2,
        default="maturity",
        estimators=[
            *("jmr_rv", "kmv", "ehh", "mle", "mle_frozen", "naive", "miyake_inoue", own_estimator),
            {"kind": "mle", "label": "held", "fixed": {"drift": 0.06}, "bounds": {"volatility": [0.01, 2]}},
        ],
        estimators_for={"kou": ["kmv"]},
        models=GBM | {"kou": TABLES["kou"]},
        firm={"asset": 100, "debt": [30, 70], "rate": 0.03, "initial_maturity": 2, "horizon": 0.5},
    ),
    "observed": bias_study(
        default="first_passage",
        estimators=["kmv", "mle_barrier"],
        firm={"asset": 100, "debt": 70, "rate": 0.03, "maturity": 2, "barrier": 50}
        | {"debt_growth": 0.02, "debt_volatility": 0.05},
        sample={"years": 0.5, "steps_per_year": 100, "trading_noise": 0.002}
        | {"debt_reports_per_year": 4, "survivors_only": True},
    ),
    "fits": calibration(
        estimators=["kmv", "mle"],
        window=40,
        min_window=30,
        every="month",
        maturity=2,
        default_point="total",
        liabilities_share=0.9,
        reporting_lag=10,
        interpolation="none",
        periods_per_year=250,
        suspended_after=5,
        horizon=0.25,
        default="first_passage",
        defaults=DEFAULTS,
        observed_until="2025-06-30",
        resamples=20,
        matched_samples=5,
        seed=1,
        block_scale=2,
    ),
    "likelihoods": calibration(
        equity={
            "file": "untidy.csv",
            "columns": {"date": "Jour", "equity": "Valeur"},
            "scale": 2.0,
            "decimal": ",",
            "date_order": "dmy",
            "missing": ["x"],
            "duplicates": "last",
            "encoding": "cp1252",
            "delimiter": ";",
            "header_row": 2,
        },
        debt=100,
        rate={"file": "rates.csv", "percent": True, "decimal": ".", "date_order": "mdy", "duplicates": "first"},
        estimators=["mle_cev", "mle_kou", "mle_merton_jump"],
    ),
    "books": calibration(
        equity={"file": "prices.csv", "date_order": "ymd"},
        shares=10,
        debt=SHEETS.rename(columns={"liabilities": "total_assets"}),
        book_equity={"file": "book.xlsx", "sheet": 1},
        interpolation="linear",
        dates=["2024-05-31", "2024-06-28"],
        estimators=["qgaussian", "qgaussian_proxy"],
    ),
    "snapshot": calibration(
        equity=pd.DataFrame({"firm": ["A", "B"], "equity": [3, 5], "equity_volatility": [0.8, 0.4]}).assign(
            short_term_debt=6, long_term_debt=8
        ),
        debt=None,
        snapshot=True,
        drift=0.05,
        default_point="short_long",
        long_term_share=0.4,
    ),
    **{
        every: calibration(equity=EQUITY[["A"]], window=120, every=every)
        for every in ("day", "week", "quarter", "year")
    },
    "loans": portfolio(
        LOANS.assign(rating=["A", "B", "B", "A"], market=0.4, energy=[0.3, 0.3, 0, 0]),
        seed=1,
        block_scale=2,
        sampling="importance",
        mode="default",
        horizon=[1, 2],
        period=1,
        rating_pds={"A": 0.01, "B": 0.05},
        lgd=0.45,
        lgd_deviation=0.2,
        lgd_factor="market",
        lgd_loading=0.3,
        factors=["market", "energy"],
        factor_correlation=0.2,
        copula="gaussian",
        thresholds=[20],
        tranches={"junior": [0, 0.1]},
        contributions=["shortfall", "value_at_risk", "expected_loss", "deviation"],
        group_by="sector",
        severity=1.5,
        stresses={
            "slump": {"factors": {"market": -2}, "severity": [0.5, 1]},
            "oil": {"pd_scale": 2, "lgd_scale": 1.2, "where": {"sector": "oil"}},
            "close": {"correlation_scale": 1.2, "correlation_blend": 0.1},
        },
    ),
    "exact": portfolio(
        LOANS.assign(asset=100, debt=[50, 60, 70, 80], lgd=0.5),
        model="plain",
        models={"plain": {"kind": "gbm", "volatility": 0.25}},
        default="maturity",
        rate=0.03,
        asset_correlation="basel",
        exact_distribution=True,
        stresses={
            "assets": {"asset_scale": 0.9, "volatility_scale": 1.2, "debt_scale": 1.1},
            "markets": {"equity_scale": 0.7, "rate_shift": 0.01},
        },
    ),
    "hazards": portfolio(
        LOANS.assign(lgd=0.5),
        models={"constant_intensity": {"intensity": 0.05}},
        default="native",
        correlation=[[1, 0.9, -0.9, 0], [0.9, 1, 0.9, 0], [-0.9, 0.9, 1, 0], [0, 0, 0, 1]],
        nearest_correlation=True,
        copula="t",
        degrees_of_freedom=5,
    ),
    **{
        f"bonds from {start}": portfolio(
            LOANS.assign(rating=["A", "B", "B", "A"], lgd=0.5, coupon=0.05, maturity=3),
            mode="migration",
            transitions=[[0.9, 0.09, 0.01], [0.1, 0.8, 0.1], [0, 0, 1]],
            ratings=RATINGS,
            curves=pd.DataFrame({"rating": ["A", "B"], "1": [0.03, 0.06], "3": [0.035, 0.07]}),
            curves_start=start,
            coupons_per_year=2,
            sector="sector",
            asset_correlation={"oil": 0.3, "bank": 0.2},
        )
        for start in ("horizon", "today")
    },
    **{
        f"walks {rule}": portfolio(
            LOANS.assign(asset=100, debt=70, volatility=0.25, drift=0.05, lgd=0.5),
            mode="structural",
            sampling="plain",
            default=rule,
            steps_per_year=4,
            asset_correlation=0.2,
            common_jumps={"jump_rate": 0.5, "jump_mean": -0.1, "jump_volatility": 0.05},
        )
        for rule in ("first_passage", "monitored")
    },
    "calibrated": portfolio(
        None, calibration={"store": "fits.zarr", "date": "2024-05-31", "estimator": "mle"}, correlation="implied"
    ),
}
SCENARIOS = {name: {key: one for key, one in keys.items() if one is not None} for name, keys in SCENARIOS.items()}
GROUPS = {"paths": "kept_paths", "bias": "draws", "fits": "inputs", "loans": "losses", "hazards": "losses"}
"""The scenarios that get a store, and the group of it that the released manual describes."""
