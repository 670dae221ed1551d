"""A message's advice, followed to the letter, gives the result of a clean scenario and ends the message."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest

import mcengine as mc
from mcengine.studies.shared.loading import apply_settings
from tests.studies.portfolio.books import run

SETTING = re.compile(r"""([a-z_]+(?:\.(?:\w+|"[^"]*"))*) = (true|false|"[^"]*"|\[.*?\]|\d+(?:\.\d+)?)""")
BOOK = pd.DataFrame({"firm": ["a", "b"], "exposure": [1500.0, 2500], "lgd": 0.45, "pd": [0.02, 0.005]})
RATED = BOOK.drop(columns="pd").assign(rating=["A", "B"])
BONDS = RATED.assign(coupon=[0.005, 0.06], maturity=3)
FIRMS = BOOK.drop(columns="pd").assign(asset=100.0, debt=70.0, volatility=[0.25, 0.4], drift=0.05)
MATRIX = pd.DataFrame([[0.9, 0.08, 0.02], [0.1, 0.8, 0.1]], list("AB"), list("ABD"))
CURVES = pd.DataFrame({"term": [1, 5], "A": [0.003, 0.004], "B": [0.006, 0.008]})
SHARED = BOOK.assign(pd=0.1, firm="a")
LOADED = BOOK.assign(x=[0.6, 0.3], rho=[0.36, 0.09])
MIGRATION = {"holdings": BONDS, "transitions": MATRIX, "curves": CURVES}
STOPS = {"stop_at_maturity": True, "horizon": 10}
LOW = CURVES.assign(A=[0.0003, 0.0004], B=[0.02, 0.03])

# The clean scenario, its flaw, and which of the message's settings to follow.
CASES = {
    "PD": ({}, {"holdings": BOOK.assign(pd=[2, 0.5])}, 0),
    "PD, by the key for all": ({}, {"holdings": BOOK.assign(pd=[2, 0.5])}, 1),
    "PD in basis points": ({}, {"holdings": BOOK.assign(pd=[200, 50])}, 0),
    "LGD": ({}, {"holdings": BOOK.assign(lgd=45)}, 0),
    "recovery": ({}, {"holdings": BOOK.drop(columns="lgd").assign(recovery=55)}, 0),
    "deviation": ({"holdings": BOOK.assign(lgd_sd=0.2)}, {"holdings": BOOK.assign(lgd_sd=20)}, 0),
    "PD curve": (
        {"holdings": BOOK.drop(columns="pd").assign(pd_6m=0.005, pd_5y=0.09)},
        {"holdings": BOOK.drop(columns="pd").assign(pd_6m=0.5, pd_5y=9)},
        0,
    ),
    "one column of a PD curve": (
        {"holdings": BOOK.assign(pd_5y=0.14), "horizon": 5},
        {"holdings": BOOK.assign(pd_5y=14)},
        0,
    ),
    "small PDs beside percent": (
        {"holdings": BOOK.assign(pd=0.005)},
        {"holdings": {"file": BOOK.assign(pd=0.5, lgd=45), "percent": {"lgd": True}}},
        0,
    ),
    "named column": ({}, {"holdings": BOOK.assign(**{"My corr": 20}), "asset_correlation": "My corr"}, 0),
    "volatility": ({"holdings": FIRMS}, {"holdings": FIRMS.assign(volatility=[25, 40])}, 0),
    "drift": ({"holdings": FIRMS}, {"holdings": FIRMS.assign(drift=5)}, 0),
    "coupon": (MIGRATION, {"holdings": BONDS.assign(coupon=[0.5, 6])}, 0),
    "curves": (MIGRATION, {"curves": CURVES.assign(A=[0.3, 0.4], B=[0.6, 0.8])}, 0),
    "one curve": (MIGRATION | {"curves": LOW}, {"curves": LOW.assign(A=[0.03, 0.04], B=[2, 3])}, 0),
    "no LGD": ({}, {"holdings": BOOK.drop(columns="lgd")}, 1),
    "blank LGD": ({}, {"holdings": BOOK.assign(lgd=[0.45, np.nan])}, 0),
    "firms": ({"holdings": SHARED}, {"holdings": SHARED.rename(columns={"firm": "Who owes"})}, 0),
    "twins": ({}, {"holdings": "firm,exposure,lgd,pd,pd\na,1500,.45,.02,.3\nb,2500,.45,.005,.3"}, 0),
    "decimal mark": ({}, {"holdings": "firm;exposure;lgd;pd\na;1,500;45%;2%\nb;2,500;45%;50bp"}, 0),
    "not rated": ({"holdings": RATED, "transitions": MATRIX}, {"transitions": MATRIX.mul([0.9, 0.8], axis=0)}, 0),
    "no header": ({"holdings": RATED, "transitions": MATRIX}, {"transitions": "A,90,8,2\nB,10,80,10"}, 0),
    "months": ({"holdings": BOOK.assign(maturity=[2, 4])}, {"holdings": BOOK.assign(maturity=[24, 48])}, 0),
    "days": ({"holdings": BOOK.assign(maturity=[0.4, 1.2])} | STOPS, {"holdings": BOOK.assign(maturity=[146, 438])}, 0),
    "many days": ({"holdings": BOOK.assign(maturity=[2, 4])}, {"holdings": BOOK.assign(maturity=[730, 1460])}, 0),
    "days like years": ({"holdings": BOOK.assign(maturity=6)} | STOPS, {"holdings": BOOK.assign(maturity=2190)}, 0),
    "order of a date": (
        {"holdings": BOOK.assign(maturity=2)},
        {"holdings": BOOK.assign(maturity="03/04/2028"), "valuation_date": "2026-04-03"},
        0,
    ),
    "matured": ({"holdings": BOOK.assign(maturity=0.5), "stop_at_maturity": True}, {"stop_at_maturity": None}, 0),
    "weights": (
        {"holdings": LOADED.drop(columns="rho"), "factors": ["x"], "asset_correlation": None},
        {"holdings": LOADED.assign(x=1.0)},
        0,
    ),
    "independent": ({"asset_correlation": None, "factors": []}, {"factors": None}, 0),
    "nearest matrix": (
        {"holdings": BOOK.iloc[[0, 1, 1]].assign(firm=list("abc")), "asset_correlation": None}
        | {"correlation": [[1, 0.5, -0.5], [0.5, 1, 0.5], [-0.5, 0.5, 1]]},
        {"correlation": [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]},
        0,
    ),
    "copula": ({"copula": "t", "degrees_of_freedom": 4}, {"copula": "gaussian"}, 0),
    "mode of common jumps": (
        {"holdings": FIRMS, "mode": "structural", "common_jumps": {"jump_rate": 1.0, "jump_mean": -0.1}},
        {"mode": None},
        0,
    ),
    "common scale": (
        {"copula": "t", "degrees_of_freedom": 4, "stresses": {"s": {"common_scale": 2}}},
        {"copula": "gaussian"},
        0,
    ),
    "far level": ({"sampling": "importance", "levels": 0.999}, {"sampling": "plain"}, 0),
    "falling PDs": (
        {"holdings": FIRMS.assign(drift=0.2), "horizon": [2, 40], "default": "first_passage"},
        {"default": None},
        0,
    ),
    "mode of curves": (MIGRATION, {"mode": "default"}, 1),
}


def outcome(scenario):
    """The result, if there is one, and the messages."""
    try:
        result = run(**scenario)
    except mc.InputError as error:
        return None, [str(error)]
    return result, result.warnings


@pytest.mark.parametrize("name", CASES)
def test_following_the_advice(name, tmp_path):
    clean, flaw, choice = CASES[name]
    clean = {"holdings": BOOK, "asset_correlation": 0.2, "paths": 500, "levels": 0.9, "contributions": []} | clean
    scenario = clean | flaw
    for key in {"holdings", "transitions", "curves"} & scenario.keys():
        if isinstance(scenario[key], str):
            (tmp_path / f"{key}.csv").write_text(scenario[key])
            scenario[key] = tmp_path / f"{key}.csv"
        scenario[key] = scenario[key] if isinstance(scenario[key], dict) else {"file": scenario[key]}
    message = outcome(scenario)[1][0]
    key, value = SETTING.findall(message.replace("'", '"'))[choice]
    assert tomllib.loads(f"{key} = {value}")
    apply_settings(scenario, [f"{key}={value}"])
    (result, messages), truth = outcome(scenario), run(**clean)
    assert result is not None, messages
    assert message not in messages
    assert not any("not used" in one for one in messages)
    for figure in {"expected_loss_exact", "expected_value_exact", "basel_capital", "pd"} & set(truth):
        assert result[figure].values == pytest.approx(truth[figure].values, nan_ok=True), figure
    assert result.sizes["firm"] == truth.sizes["firm"]
    if name != "nearest matrix":  # whose root is not unique
        assert result.loss_deviation.values == pytest.approx(truth.loss_deviation.values)


def test_a_setting_beside_a_plain_path_says_how_to_write_it(tmp_path):
    (tmp_path / "s.toml").write_text('study = "portfolio"\nholdings = "x.csv"\nholdings.percent.pd = true\n')
    with pytest.raises(mc.InputError, match=r'is written holdings\.file = "'):
        mc.run(tmp_path / "s.toml")
