import numpy as np
import pandas as pd
import pytest

import mcengine as mc

pytestmark = pytest.mark.filterwarnings("ignore::mcengine.ResultWarning")


@pytest.mark.parametrize("labelled", [lambda series: series, lambda series: series.to_xarray()])
def test_labelled_arguments_are_paired_by_label(labelled):
    obligors = pd.Series([100, 1000, 10_000, 100_000], [2001, 2002, 2003, 2004])
    found = mc.fit_asset_correlation(labelled(obligors // 100), labelled(obligors[::-1]), method="moments")
    assert found.pd.item() == pytest.approx(0.01)
    losses, weights = pd.Series([0.0, 10.0], ["a", "b"]), pd.Series([0.5, 1.5], ["b", "a"])
    assert mc.risk_measures(labelled(losses), 0.5, labelled(weights)).expected_loss.item() == pytest.approx(2.5)


def test_what_is_masked_is_missing():
    defaults = np.ma.array([1, 1, 1, 90], mask=[0, 0, 0, 1])
    assert mc.fit_asset_correlation(defaults, 100, method="moments").pd.item() == pytest.approx(0.01)
    with pytest.raises(mc.InputError, match="no missing value"):
        mc.risk_measures(defaults)
