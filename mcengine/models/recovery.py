"""Zero-coupon bonds whose recovery is a parameter, not the firm's assets."""

import numpy as np
from numpy import ndarray

from mcengine.models.domains import FRACTION

RECOVERY = FRACTION.because("Give 0.4 for 40%.")


def spread_after_losses(
    pd: ndarray, recovered: ndarray, horizon: ndarray, log_survival: ndarray | None = None
) -> ndarray:
    """The yield above the riskless one, if the expected recovery is worth ``recovered`` at the horizon."""
    lost = pd - recovered
    log_paid = np.logaddexp(np.log1p(-pd) if log_survival is None else log_survival, np.log(recovered))
    return 0.0 - np.where(lost < 0.5, np.log1p(-lost), log_paid) / horizon
