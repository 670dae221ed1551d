import numpy as np
import pytest

import mcengine as mc
from tests.studies.portfolio.books import loans, run

QUICK = {"asset_correlation": 0.2, "paths": 200, "levels": 0.9, "contributions": [], "horizon": 100}
TODAY = {"valuation_date": "2025-12-31"}


@pytest.mark.parametrize(
    ("columns", "keys", "years"),
    [
        ({"Maturity Date": ["2027-12-31", "2026-03-14"]}, TODAY, [2, 73 / 365]),
        ({"maturity": np.array(["2027-12-31", "2028-01-01"], "datetime64[ns]")}, TODAY, [2, 2 + 1 / 366]),
        ({"maturity": ["Dec 31, 2027", "Perpetual", "9999-12-31", "31-Dec-55"]}, TODAY, [2, 100, 100, 30]),
        ({"maturity": [20271231, 20301231, 99991231]}, TODAY, [2, 5, 100]),
        ({"maturity": [46752, 47118]}, TODAY, [2, 3]),
        ({"maturity": [2027, 2030]}, TODAY, [2, 5]),
        ({"maturity": ["2025-02-28"]}, {"valuation_date": "2024-02-29"}, [1]),
        ({"maturity": [2190, 2007.5]}, {"maturity_unit": "days"}, [6, 5.5]),
        ({"maturity": [73, 3650]}, {}, [0.2, 10]),
        ({"Days to maturity": [73, 2190]}, {}, [0.2, 6]),
        ({"Maturity (months)": [6, 30]}, {}, [0.5, 2.5]),
        ({"RemainingTermMonths": [6, 360]}, {}, [0.5, 30]),
        ({"Term (meses)": [6, 60]}, {}, [0.5, 5]),
        ({"term": [" 36 months", "18M", "5Y"]}, {}, [3, 1.5, 5]),
        ({"term_months": [60], "maturity_date": ["2027-12-31"]}, TODAY, [2]),
        ({"Maturity": ["2027-12-31"], "Years to maturity": [2]}, {}, [2]),
    ],
)
def test_a_loan_stops_at_its_maturity_in_any_form(columns, keys, years):
    result = run(loans(pd=0.01, **columns), stop_at_maturity=True, **QUICK | keys)
    assert result.pd.values.ravel() == pytest.approx(1 - 0.99 ** np.array(years))


@pytest.mark.parametrize("maturity", [[90, 180, 360], ["2027-12-31"], ["short", "long"], ["5Y", ">10Y"]])
def test_a_doubtful_column_is_warned_of_or_if_losses_rest_on_it_refused(maturity):
    book, keys = loans(pd=0.01, maturity=maturity), QUICK | {"horizon": 1}
    assert "Basel capital takes 2.5 years" in run(book, **keys).warnings[0]
    with pytest.raises(mc.InputError, match="column 'maturity'"):
        run(book, stop_at_maturity=True, **keys)


def test_a_date_that_is_past_is_warned_of():
    result = run(loans(pd=0.01, maturity=["2020-01-31", "2030-01-31"]), **QUICK | TODAY | {"horizon": 1})
    assert "1 loan, first in row 1, matured" in result.warnings[0]
