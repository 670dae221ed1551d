"""Arguments of mixed kinds are paired by label. The right values are the same calls on single numbers."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mcengine as mc

GBM = mc.GBM(drift=0.05, volatility=0.25)
DATES = pd.bdate_range("2024-01-01", periods=3)
WIDE = pd.DataFrame({"a": [100.0, 120, 140], "b": [90.0, 95, 85]}, DATES)
NAMED = WIDE.rename_axis(index="date", columns="firm")
DEBT = pd.Series({"b": 60.0, "a": 70.0})
RIGHT = pd.DataFrame({firm: [GBM.default_probability(value, DEBT[firm]) for value in WIDE[firm]] for firm in WIDE})
BY_FIRM = xr.DataArray(DEBT.rename_axis("firm"))
HORIZON = xr.DataArray([1, 5, 10.0], coords={"horizon": [1, 5, 10]})


@pytest.mark.parametrize("frame", [WIDE, NAMED, WIDE.reset_index(drop=True)])
@pytest.mark.parametrize("debt", [DEBT, BY_FIRM])
def test_a_frame_beside_a_data_array_keeps_its_rows(frame, debt):
    found = GBM.default_probability(frame, debt, HORIZON)
    assert list(found["a"].shape) == [3, 3]
    np.testing.assert_array_equal(found["a"][2], GBM.default_probability(140, 70, [1, 5, 10]))
    np.testing.assert_array_equal(found["b"].sel(horizon=1), RIGHT["b"])


def test_unnamed_axes_find_their_dimension_by_their_labels():
    found = GBM.default_probability(WIDE.iloc[0], BY_FIRM)
    assert found.dims == ("firm",)
    assert found.sel(firm="b") == RIGHT["b"][0]
    by_date = xr.DataArray([1.0, 2, 3], coords={"date": DATES[::-1]})
    assert GBM.default_probability(WIDE, DEBT, by_date)["a"].sel(date=DATES[2]) == RIGHT["a"][2]
    with pytest.raises(mc.InputError, match="rename_axis"):
        GBM.default_probability(WIDE.iloc[0], BY_FIRM, BY_FIRM.rename(firm="other"))


@pytest.mark.parametrize("panel", [NAMED.stack(), WIDE.stack()])
def test_a_panel_beside_values_by_firm_or_by_date(panel):
    for debt in (DEBT, DEBT.rename_axis("firm"), pd.Series({"c": 1.0, **DEBT})):
        found = GBM.default_probability(panel, debt)
        assert found.index.equals(panel.index)
        np.testing.assert_array_equal(found.unstack(), RIGHT)
    found = GBM.default_probability(panel, DEBT[["a"]], pd.Series([3.0, 2, 1], DATES[::-1]))
    assert found[DATES[1], "a"] == GBM.default_probability(120, 70, 2)
    assert found[:, "b"].isna().all()
    np.testing.assert_array_equal(GBM.default_probability(panel, BY_FIRM).sel(firm=["a", "b"]), RIGHT)
    np.testing.assert_array_equal(GBM.default_probability(panel.to_frame(), DEBT)[0].unstack(), RIGHT)


@pytest.mark.parametrize("asset", [NAMED, NAMED.stack()])
def test_long_wide_and_turned_tables_are_paired_by_label(asset):
    debt = NAMED * 0 + DEBT.rename_axis("firm")
    for other in (debt.stack(), debt.T.stack(), debt.rename_axis(columns="firm").T):
        found = GBM.default_probability(asset, other.rename_axis(index=other.index.names))
        found = found.unstack() if found.ndim == 1 else found
        np.testing.assert_array_equal((found if "a" in found else found.T)[["a", "b"]], RIGHT)


def test_a_series_with_the_rows_labels_runs_down_even_if_columns_share_some():
    found = GBM.default_probability(pd.DataFrame(WIDE.to_numpy()), pd.Series([70.0, 60, 50]))
    assert found.shape == (3, 2)
    assert found.loc[1, 1] == RIGHT["b"][1]


def test_labels_that_cannot_be_paired_are_reported():
    with pytest.raises(mc.InputError, match=r"debt has the index levels \['sector'\]"):
        GBM.default_probability(NAMED.stack(), pd.Series({"banks": 70.0}).rename_axis("sector"))
    with pytest.raises(mc.InputError, match="debt has repeated labels"):
        GBM.default_probability(NAMED.stack(), pd.Series([70.0, 60], ["a", "a"]))
    with pytest.warns(mc.ResultWarning, match="No label is shared"):
        assert GBM.default_probability(WIDE["a"], DEBT).isna().all()


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        (lambda x: GBM.default_probability(x, 70), 100),
        (lambda x: GBM.density(100, x), 90),
        (lambda x: mc.GBM(drift=0.05, volatility=x).spread(100, 70, 1, 0.03), 0.3),
        (lambda x: mc.ConstantIntensity(intensity=0.02).survival_probability(x), 2),
        (lambda x: mc.Geske(drift=0.05, volatility=0.2, short_debt=10).equity(x, 60, 2, 0.03), 100),
        (lambda x: mc.ChiangTsai.for_pd(x).distance_to_default(x), 0.01),
        (lambda x: mc.vasicek_quantile(x, 0.2), 0.01),
    ],
)
def test_a_masked_or_missing_value_stays_missing_whatever_lies_under_it(formula, value):
    found = formula(np.ma.array([value, -999, value], mask=[False, True, True]))
    assert found.mask.tolist() == [False, True, True]
    assert found[0] == formula(value)
    nullable = pd.DataFrame({"a": [value, None], "b": value}, dtype="Float64")
    np.testing.assert_array_equal(formula(nullable)["a"], [formula(value), np.nan])


def test_a_mask_holds_beside_labelled_arguments():
    masked = np.ma.array([100, 1.0], mask=[False, True])
    for debt in (DEBT, BY_FIRM):
        np.testing.assert_array_equal(GBM.default_probability(masked, debt), [GBM.default_probability(100, 60), np.nan])


@pytest.mark.parametrize(
    "method",
    ["default_probability", "distance_to_default", "loss_given_default", "equity", "debt_value", "spread", "delta"],
)
def test_one_point_has_the_bits_that_it_has_in_an_array(method):
    random = np.random.default_rng(0)
    volatility, debt, horizon = np.exp(random.uniform([-5, -2, -5], [1.5, 11, 4], (400, 3))).T
    drift, payout = random.uniform([-0.2, 0], [0.2, 0.1], (400, 2)).T
    debt[0], payout[::2] = 0, 0
    rate = [0.03] * (method in ("equity", "debt_value", "spread", "delta"))

    def value(rows):
        model = mc.GBM(drift=drift[rows], volatility=volatility[rows], payout=payout[rows])
        return getattr(model, method)(100, debt[rows], horizon[rows], *rate)

    np.testing.assert_array_equal([value(row) for row in range(400)], value(slice(None)))
    assert type(value(1)) is float
    assert value(slice(1, 2)).shape == (1,)
