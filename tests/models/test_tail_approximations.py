"""Chiang and Tsai's tables, within what their rounding allows."""

import numpy as np
import pytest
from scipy.special import ndtr, ndtri

import mcengine as mc
from mcengine.models.tail_approximations import ChiangTsai
from tests.models.studies import close, reference


def formula_of(row):
    """Three ratings use a fit that the paper does not list."""
    found = ChiangTsai.fit(0.95, 0.99) if row.range_used == "95-99" else ChiangTsai.published(int(row.range_used))
    assert (found.a, found.b) == pytest.approx((row.a_used, row.b_used), abs=1e-6)
    return ChiangTsai(a=row.a_used, b=row.b_used)


@pytest.mark.parametrize("row", list(reference("chiang_tsai_table1").itertuples()), ids=lambda row: str(row.range))
def test_table_1(row):
    ends = row.cdf_low, 0.9999 if row.range == 11 else row.cdf_high
    printed, fitted, squared = ChiangTsai.published(row.range), ChiangTsai.fit(*ends), ChiangTsai.fit(*ends, "squared")
    assert (printed.a, printed.b) == (row.a, row.b)
    assert (fitted.a, fitted.b) == pytest.approx((row.a, row.b), abs=5e-6 if row.range == 10 else 1e-6)
    assert (squared.a, squared.b) == pytest.approx((row.refit_l2_a, row.refit_l2_b), abs=1e-6)
    assert printed.max_error(*ends) == pytest.approx(row.max_error, abs=1e-6)


def test_table_4():
    for row in reference("chiang_tsai_table4").itertuples():
        tails = formula_of(row).compare(-ndtri(row.mean_pd_percent / 100)).iloc[0] * 100
        found = tails[["abderrahmane_kamel_1", "abderrahmane_kamel_2", "edous_eidous", "chiang_tsai"]].tolist()
        printed = [row.model1_percent, row.model2_percent, row.model3_percent, row.model4_percent]
        assert found == pytest.approx(printed, abs=5e-5)


def test_tables_5_and_6():
    for row in reference("chiang_tsai_tables5_6").itertuples():
        printed = [row.xi, row.volatility, row.dpd_deta, row.dpd_dvolatility]
        pd, names = (
            row.mean_pd_percent / 100,
            ["volatility_slope", "volatility", "pd_by_equity_ratio", "pd_by_volatility"],
        )
        for formula, tolerance in [(formula_of(row), 6e-5), (ChiangTsai.for_pd(pd), 0.02)]:
            assert formula.kmv(pd, row.eta).iloc[0][names].tolist() == pytest.approx(printed, abs=tolerance)


def test_the_range_of_a_pd():
    chances = [0.5, 0.45, 0.2363, 0.05, 0.0101, 0.01, 1e-9]
    assert ChiangTsai.for_pd(chances).a.tolist() == [ChiangTsai.published(n).a for n in (1, 2, 6, 10, 10, 11, 11)]


def test_the_inverse():
    formula = ChiangTsai.published(10)
    assert formula.distance_to_default(0.01) == pytest.approx(np.sqrt(-2.429927 - 1.703618 * np.log(0.01)), abs=1e-5)
    assert formula.default_probability(formula.distance_to_default([0.2, 1e-30])) == close([0.2, 1e-30], 1e-13)


def test_the_exact_kmv_columns():
    row = ChiangTsai.published(11).kmv(0.002, 0.4).iloc[0]
    sigma, step = row.volatility_exact, 1e-6
    assert ndtr(-0.4 / sigma) == close(0.002, 1e-13)
    assert np.diff(ndtr(-(0.4 + np.array([-step, step])) / sigma)) / 2e-6 == close(row.pd_by_equity_ratio_exact, 1e-7)
    assert np.diff(ndtr(-0.4 / (sigma + np.array([-step, step])))) / 2e-6 == close(row.pd_by_volatility_exact, 1e-7)


@pytest.mark.parametrize("drift", [0, 0.08, -0.03])
def test_mertons_form(drift):
    formula, firm = ChiangTsai.published(11), {"asset": 100, "debt": 60, "horizon": 4}
    row = formula.merton(0.002, **firm, drift=drift).iloc[0]
    exact = mc.GBM(drift=drift, volatility=row.volatility_exact)
    assert exact.default_probability(**firm) == close(0.002, 1e-12)

    def rough(volatility, **changed):
        return formula.default_probability(mc.GBM(drift=drift, volatility=volatility).distance_to_default(**changed))

    point = firm | {"volatility": row.volatility}
    assert rough(**point) == close(0.002, 1e-12)
    for name in ("asset", "debt", "volatility"):
        assert exact.pd_sensitivity(**firm, to=name) == close(row[f"pd_by_{name}_exact"], 1e-11)
        down, up = rough(**point | {name: point[name] * np.array([1 - 1e-6, 1 + 1e-6])})
        assert (up - down) / (2e-6 * point[name]) == close(row[f"pd_by_{name}"], 1e-7)


# The largest absolute error, the range that it holds on, and the relative error at a PD of 1e-6.
RIVALS = {
    "norton": (8.1e-3, 0, 2.7, -0.23),
    "johnson_1": (1.2e-6, 0, 8, 0.10),
    "johnson_2": (7.3e-12, 5.5, 8, -0.0014),
    "johnson_3": (1.4e-4, 0, 8, -0.74),
    "johnson_4": (7.2e-5, 0, 8, 0.0002),
    "bagby": (3.0e-5, 0, 8, -0.038),
    "waissi_rossin": (4.4e-5, 0, 8, 0.18),
    "bryc": (7.1e-4, 0, 8, 0.022),
    "chiani": (0.021, 1, 8, 0.11),
    "aludaat_alodat": (2.0e-3, 0, 8, -0.82),
    "bowling": (1.4e-4, 0, 8, -0.74),
    "olabiyi_annamalai": (3.0e-3, 1.645, 8, -0.26),
    "soranzo_epure_2012a": (4.0e-5, 0, 8, -0.016),
    "soranzo_epure_2012b": (1.1e-5, 0, 8, 0.27),
    "choudhury": (1.9e-4, 0, 8, 0.002),
    "soranzo_epure_2014": (1.3e-4, 0, 8, -0.78),
    "winitzki": (6.2e-5, 0, 8, -0.028),
    "abderrahmane_kamel_1": (2.7e-4, 0, 5, -0.14),
    "abderrahmane_kamel_2": (3.1e-3, 0, 8, -0.86),
    "edous_eidous": (4.4e-4, 0, 8, 0.068),
}


def test_the_errors_of_the_rivals():
    formula = ChiangTsai.published(11)
    tails, far = formula.compare(np.linspace(0, 8, 8001)), formula.compare(-ndtri(1e-6)).iloc[0]
    errors = tails.sub(tails["exact"], axis=0).abs()
    assert set(tails) - set(RIVALS) == {"exact", "chiang_tsai", "marsaglia"}
    assert errors["marsaglia"].max() < 1e-14
    for name, (largest, low, high, relative) in RIVALS.items():
        assert errors[name].loc[low:high].max() == close(largest, 0.05), name
        assert far[name] / 1e-6 - 1 == pytest.approx(relative, rel=0.05, abs=5e-4 * (abs(relative) < 0.003)), name


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ChiangTsai.published(12), "number = 12"),
        (lambda: ChiangTsai.for_pd(4.5), "pd = 4.5 is out of range"),
        (lambda: ChiangTsai.published(1).distance_to_default(0.495), "no inverse above a = 0.489107"),
        (lambda: ChiangTsai.published(11).kmv(0, 0.4), "pd = 0 is out of range"),
        (lambda: ChiangTsai.published(11).merton(0.01, 100, 120), r"ln\(asset / debt\)"),
        (lambda: ChiangTsai.published(11).default_probability(-1), "distance = -1"),
        (lambda: ChiangTsai.fit(0.9, 0.8), "no range"),
        (lambda: ChiangTsai.fit(0.9, 0.95, "square"), "Did you mean 'squared'"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(mc.InputError, match=message):
        call()
