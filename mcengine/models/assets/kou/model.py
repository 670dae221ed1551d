"""Kou's diffusion with double-exponential jumps."""

from dataclasses import dataclass

from numpy import ndarray

from mcengine.models.assets.kou.law import KouLaw
from mcengine.models.base import Passage
from mcengine.models.domains import FRACTION, NOT_NEGATIVE, POSITIVE, Domain, Numbers, parameter
from mcengine.models.pricing import PricingModel

_UP_DECAY = Domain(low=1, open_low=True, advice="Otherwise expected assets are infinite. A mean jump of 4% is 25.")


@dataclass(frozen=True, kw_only=True)
class Kou(PricingModel):
    r"""Assets that diffuse and jump, with Kou's double-exponential jumps.

    Jumps let a sound firm default soon, so short spreads do not vanish as they do under GBM. They arrive as a
    Poisson process, and each multiplies the assets by :math:`e^Y`. In Kou's (2002) model, :math:`Y` has the density

    .. math::

        f(y) = \begin{cases} p \, \eta_1 e^{-\eta_1 y} & y \ge 0, \\ (1 - p) \, \eta_2 e^{\eta_2 y} & y < 0.
        \end{cases}

    The jumps are compensated, so `drift` is the whole expected return. They keep their rate and sizes in prices.
    First passage inverts the transform of Kou and Wang (2003). See `docs/asset-models.md`.

    Parameters are given by keyword. Each number, here and in the methods, may also be a list, a NumPy array, a
    pandas object or a DataArray; arrays broadcast, and labelled ones are matched by label.

    Parameters
    ----------
    drift : float or array, optional
        The expected return on the assets a year, before the payout. Probabilities and paths need it, and prices do
        not. For risk-neutral probabilities, give the riskless rate.
    volatility : float or array
        The volatility a year of the diffusion alone, without the jumps: 0.25 is 25%.
    payout : float or array, default 0
        The share of the assets that is paid to shareholders a year.
    jump_rate : float or array
        The expected number of jumps a year.
    up_probability : float or array
        The probability :math:`p` that a jump is upwards.
    up_decay : float or array
        One over the mean log size of an upward jump, :math:`\eta_1`: 25 means about 4%. It must be above 1.
    down_decay : float or array
        One over the mean log size of a downward jump, :math:`\eta_2`: 10 means about 10%.

    Examples
    --------
    >>> import mcengine as mc
    >>> model = mc.Kou(drift=0.08, volatility=0.25, jump_rate=3, up_probability=0.3, up_decay=25, down_decay=10)
    >>> round(model.default_probability(asset=100, debt=70), 4)
    0.1189
    """

    _kind = "kou"

    jump_rate: Numbers = parameter(NOT_NEGATIVE, "Expected jumps a year.")
    up_probability: Numbers = parameter(FRACTION, "Probability that a jump is upwards.")
    up_decay: Numbers = parameter(_UP_DECAY, "One over the mean log size of an upward jump.")
    down_decay: Numbers = parameter(POSITIVE, "One over the mean log size of a downward jump.")

    @property
    def _mean_jump(self) -> Numbers:
        """The expected relative change of assets in a jump."""
        return self.up_probability / (self.up_decay - 1) - (1 - self.up_probability) / (self.down_decay + 1)

    @property
    def _rates(self) -> tuple[ndarray, ndarray]:
        """Upward and downward jumps a year."""
        return self.jump_rate * self.up_probability, self.jump_rate * (1 - self.up_probability)

    def _law(self, asset: ndarray, horizon: ndarray, growth: ndarray) -> KouLaw:
        up, down = self._rates
        variance, jumps = self.volatility**2 * horizon, self.jump_rate * horizon
        return KouLaw(variance, jumps, self._mean_jump, up * horizon, self.up_decay, down * horizon, self.down_decay)

    def _between_jumps(self, asset: ndarray) -> tuple[ndarray, ndarray]:
        """The mean and variance a year of log assets while no jump comes."""
        mean, variance = super()._log_moments(asset)
        return mean - self.jump_rate * self._mean_jump, variance

    def _log_moments(self, asset: ndarray) -> tuple[ndarray, ndarray]:
        (mean, variance), (up, down) = self._between_jumps(asset), self._rates
        return (
            mean + up / self.up_decay - down / self.down_decay,
            variance + 2 * (up / self.up_decay**2 + down / self.down_decay**2),
        )

    def _touch_and_recover(self, passage: Passage) -> ndarray:
        from mcengine.models.assets.kou.first_passage import Descent, touch_and_recover

        (mean, variance), (up, down) = self._between_jumps(passage.asset), self._rates
        speed, horizon = passage.growth - mean, passage.horizon
        jumps = down * horizon, self.down_decay, up * horizon, self.up_decay
        firm = passage.distance, passage.gap, passage.ends_low
        return touch_and_recover(Descent(speed * horizon, variance * horizon, *jumps, *firm))
