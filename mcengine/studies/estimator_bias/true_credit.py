"""The true spread, debt value and distance to default on the last day."""

import numpy as np
from numpy import ndarray

from mcengine.models.assets.custom.model import CustomProcess
from mcengine.models.pricing import PricingModel
from mcengine.studies.estimator_bias.firms import Firms
from mcengine.studies.estimator_bias.truths import leland_toft


@np.errstate(all="ignore")
def true_credit(firms: Firms) -> dict[str, ndarray]:
    """NaN for a firm that has ended. A user's own process has no distance to default."""
    model, values, maturity = firms.last_model, firms.cell.values, firms.maturity[-1]
    asset, debt, point = (series[:, -1] for series in (firms.true_asset, firms.true_debt, firms.true_default_point))
    going = (asset > 0) & (asset < np.inf) & (firms.survived | (values["barrier"] is None))
    asset, rate, horizon = np.where(going, asset, values["asset"]), values["rate"], values["horizon"]
    if model._kind == leland_toft.KIND:
        spread, value = model.spread(asset, debt, rate), model.debt_value(asset, debt, rate)
        distance = leland_toft.diffusion(model).distance_to_default(asset, np.ravel(values["barrier"]), horizon)
    else:
        if isinstance(model, PricingModel) and values["barrier"] is None:
            spread = model.spread(asset, point, maturity, rate)
        else:  # the creditors own what the shareholders do not
            spread = np.log(point / (asset - firms.true_equity[:, -1])) / maturity - rate
        value = debt * np.exp(-(rate + spread) * maturity)
        distance = np.nan if isinstance(model, CustomProcess) else model.distance_to_default(asset, point, horizon)
    found = {"spread": spread, "debt_value": value, "distance_to_default": distance}
    return {name: np.where(going & np.isfinite(one), one, np.nan) for name, one in found.items()}
