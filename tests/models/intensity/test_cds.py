"""Hazard curves from CDS par spreads, against quadrature of the cash flows and against QuantLib."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import mcengine as mc

QUANTLIB = pd.read_csv(Path(__file__).parents[2] / "reference" / "quantlib_cds.csv", comment="#")
bootstrap = mc.PiecewiseIntensity.from_cds_spreads


def par_spread(curve, maturity, discount, payments):
    """Each cash flow by itself."""

    def at_default(amount, start, stop):
        def integrand(time):
            return amount(time) * discount(time) * curve.hazard_rate(time) * curve.survival_probability(time)

        return quad(integrand, start, stop, points=[t for t in (*curve.intensity, 1, 2) if start < t < stop], epsabs=0)[
            0
        ]

    protection = premium = 0
    for start, stop in itertools.pairwise([0, *np.arange(maturity, 1e-9, -1 / payments)[::-1]]):
        protection += at_default(lambda _: 1 - curve.recovery, start, stop)
        premium += at_default(lambda time, start=start: time - start, start, stop)
        premium += (stop - start) * discount(stop) * curve.survival_probability(stop)
    return protection / premium


@pytest.mark.parametrize(
    ("quotes", "rate", "payments"),
    [
        ({0.6: 0.006, 1.9: 0.009, 3: 0.012}, 0.05, 4),
        ({0.5: 1.5, 1: 1.2, 3: 0.95}, -0.01, 2),
        ({1: 0, 2: 1e-6}, 0.03, 1),
        ({1.5: 0.09, 3: 0.07}, {1: 0.01, 2: 0.04}, 2),
    ],
)
def test_a_curve_reprices_its_quotes(quotes, rate, payments):
    def discount(time):
        return np.exp(-np.interp(time, [0, 1, 3], [0, 0.01, 0.15]) if isinstance(rate, dict) else -rate * time)

    curve = bootstrap(quotes, rate, 0.25, payments)
    np.testing.assert_allclose(curve.cds_spread(list(quotes), rate, payments), list(quotes.values()), rtol=1e-12)
    by_quadrature = [par_spread(curve, maturity, discount, payments) for maturity in quotes]
    np.testing.assert_allclose(by_quadrature, list(quotes.values()), rtol=1e-9)


@pytest.mark.parametrize("name", QUANTLIB.curve.unique())
def test_hazards_agree_with_quantlib(name):
    """Its engine settles each default at the end of the day, which moves a hazard h by about h / 720 of itself."""
    rows = QUANTLIB[QUANTLIB.curve == name].set_index("maturity")
    found = bootstrap(rows.spread, 0.03).hazard_rate(rows.index.to_numpy())
    np.testing.assert_allclose(found, rows.hazard, rtol=(rows.hazard.max() + 0.03) / 360)


def test_a_flat_curve_at_no_interest_is_the_credit_triangle_even_when_none_survive():
    curve = bootstrap(dict.fromkeys([1, 5, 30, 50], 0.9), 0, recovery=0.4)
    np.testing.assert_allclose(list(curve.intensity.values()), 1.5, rtol=1e-9)
    assert curve.cds_spread(pd.Series({"a": 2.0}), 0).to_dict() == pytest.approx({"a": 0.9})


@pytest.mark.parametrize(
    ("quotes", "keywords", "message"),
    [
        ({1: 0.05, 3: 0.01}, {}, r"spread\[3\] = 0.01 implies a negative hazard from year 1 to 3.* 0\.017"),
        ({1: 60, 5: 120}, {}, r"spread\[1\] = 60 .* not basis points"),
        ({1: 0.01, 3: 0.8}, {}, r"spread\[3\] = 0.8 is more than any hazard from year 1 to 3"),
        ({1: -0.01}, {}, r"spread\[1\] = -0.01"),
        ({1825: 0.01}, {}, "life in years"),
        ({1: 0.01}, {"rate": 3}, "rate = 3 .* 0.03 for 3%"),
        ({1: 0.01}, {"recovery": 40}, "recovery = 40"),
        ({1: 0.01}, {"payments_per_year": 2.5}, "payments_per_year = 2.5"),
    ],
)
def test_impossible_quotes_are_named(quotes, keywords, message):
    with pytest.raises(mc.InputError, match=message):
        bootstrap(quotes, **{"rate": 0.03} | keywords)


def test_quotes_that_look_like_percent_are_warned_of():
    with pytest.warns(mc.ResultWarning, match="divide them by 100"):
        bootstrap({5: 1.2}, 0.03)


def test_quotes_may_come_by_tenor():
    quotes = pd.DataFrame({"Tenor": ["6M", "1y", "18m", "5Y"], "Spread": [0.004, 0.006, 0.007, 0.012]})
    curve = mc.PiecewiseIntensity.from_cds_spreads(quotes, rate=0.03)
    assert curve.cds_spread([0.5, 1, 1.5, 5], rate=0.03) == pytest.approx(quotes.Spread.values, rel=1e-12)
    with pytest.raises(mc.InputError, match="Name that of the years 'time'"):
        mc.PiecewiseIntensity.from_cds_spreads(quotes.rename(columns={"Tenor": "t"}), rate=0.03)
