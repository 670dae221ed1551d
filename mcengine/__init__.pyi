# The public names. `lazy_loader` reads this file at run time, and type checkers read it too.

from .api.diagnose import diagnose as diagnose
from .api.export import export as export
from .api.fit import fit as fit
from .api.fit import fit_snapshot as fit_snapshot
from .api.portfolio_formulas import asset_correlation as asset_correlation
from .api.portfolio_formulas import basel_capital as basel_capital
from .api.portfolio_formulas import default_correlation as default_correlation
from .api.portfolio_formulas import default_count_distribution as default_count_distribution
from .api.portfolio_formulas import joint_default_probability as joint_default_probability
from .api.portfolio_formulas import nearest_correlation as nearest_correlation
from .api.portfolio_formulas import vasicek_cdf as vasicek_cdf
from .api.portfolio_formulas import vasicek_quantile as vasicek_quantile
from .api.portfolio_statistics import fit_asset_correlation as fit_asset_correlation
from .api.portfolio_statistics import risk_measures as risk_measures
from .api.replay import replay as replay
from .api.reports import plots as plots
from .api.reports import write_report as write_report
from .api.run import run as run
from .api.score import empirical_pd as empirical_pd
from .api.score import score as score
from .api.simulate import simulate as simulate
from .errors import InputError as InputError
from .errors import ResultWarning as ResultWarning
from .errors import RunError as RunError
from .models.assets.cev.model import CEV as CEV
from .models.assets.gbm.model import GBM as GBM
from .models.assets.heston.model import Heston as Heston
from .models.assets.kou.model import Kou as Kou
from .models.assets.merton_jump.model import MertonJump as MertonJump
from .models.assets.qgaussian.model import QGaussian as QGaussian
from .models.capital_structure.geske.model import Geske as Geske
from .models.capital_structure.giesecke_goldberg.model import GieseckeGoldberg as GieseckeGoldberg
from .models.capital_structure.leland_toft.model import LelandToft as LelandToft
from .models.intensity.cir.model import CIRIntensity as CIRIntensity
from .models.intensity.constant import ConstantIntensity as ConstantIntensity
from .models.intensity.piecewise.model import PiecewiseIntensity as PiecewiseIntensity
from .models.stochastic_rate.collin_dufresne_goldstein.model import CollinDufresneGoldstein as CollinDufresneGoldstein
from .models.stochastic_rate.longstaff_schwartz import LongstaffSchwartz as LongstaffSchwartz
from .models.tail_approximations import ChiangTsai as ChiangTsai

__version__: str
