"""Write the `quantlib_*.csv` files beside this one. It needs `pip install QuantLib`, which the tests do not."""

import itertools
from pathlib import Path

import pandas as pd
import QuantLib as ql

TODAY, DAYS = ql.Date(15, 1, 2020), ql.Thirty360(ql.Thirty360.BondBasis)
HESTON = ("volatility", "long_run_volatility", "reversion", "volatility_of_variance", "correlation")
LAWS = [(0.25, 0.3, 2, 0.5, -0.5), (0.2, 0.2, 0.5, 1, -0.9), (0.3, 0.2, 0.3, 1.5, 0.8), (0.05, 0.04, 6, 0.03, 0)]
CURVES = {
    "rising": {1: 0.006, 3: 0.009, 5: 0.012, 7: 0.0135, 10: 0.015},
    "inverted": {1: 0.09, 3: 0.07, 5: 0.06, 10: 0.05},
    "distressed": {0.5: 0.6, 1: 0.5, 3: 0.38, 5: 0.34},
}


def flat(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS))


def after(years):
    return TODAY + ql.Period(round(12 * years), ql.Months)


def heston_calls():
    for law, debt, horizon in itertools.product(LAWS, (30, 90, 150), (0.25, 2, 30)):
        volatility, long_run, reversion, noise, correlation = law
        asset = ql.QuoteHandle(ql.SimpleQuote(100))
        process = ql.HestonProcess(
            flat(0.03), flat(0.01), asset, volatility**2, reversion, long_run**2, noise, correlation
        )
        call = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, debt), ql.EuropeanExercise(after(horizon)))
        call.setPricingEngine(ql.AnalyticHestonEngine(ql.HestonModel(process), 1e-13, 10**6))
        yield dict(zip(HESTON, law, strict=True)) | {"debt": debt, "horizon": horizon, "call": call.NPV()}


def cds_hazards():
    """Each hazard is solved so that the swap's fair spread is its quote."""
    for name, quotes in CURVES.items():
        dates, hazards = [TODAY], []
        for maturity, quote in quotes.items():
            dates.append(after(maturity))
            terms = ql.NullCalendar(), ql.Unadjusted, ql.Unadjusted, ql.DateGeneration.Backward, False
            schedule = ql.Schedule(TODAY, dates[-1], ql.Period(ql.Quarterly), *terms)
            payment = ql.Unadjusted, DAYS, True, True, TODAY, ql.FaceValueClaim(), DAYS, False
            swap = ql.CreditDefaultSwap(ql.Protection.Buyer, 1, quote, schedule, *payment)

            def value(hazard, swap=swap, dates=dates, hazards=hazards):
                levels = [*hazards, hazard]
                curve = ql.DefaultProbabilityTermStructureHandle(ql.HazardRateCurve(dates, [levels[0], *levels], DAYS))
                swap.setPricingEngine(ql.IntegralCdsEngine(ql.Period(1, ql.Days), curve, 0.4, flat(0.03)))
                return swap.NPV()

            hazards.append(ql.Brent().solve(value, 1e-14, quote, 1e-6, 5.0))
            yield {"curve": name, "maturity": maturity, "spread": quote, "hazard": hazards[-1]}


def write(name, about, rows):
    credit = f"# Computed with QuantLib {ql.__version__} (modified BSD licence), by make_quantlib.py.\n# {about}\n"
    Path(__file__).with_name(f"quantlib_{name}.csv").write_text(credit + pd.DataFrame(rows).to_csv(index=False))


if __name__ == "__main__":
    ql.Settings.instance().evaluationDate = TODAY
    write("heston", "AnalyticHestonEngine: assets 100, rate 0.03, payout 0.01.", heston_calls())
    write(
        "cds", "IntegralCdsEngine on daily steps: quarterly premiums, 30/360, rate 0.03, recovery 0.4.", cds_hazards()
    )
