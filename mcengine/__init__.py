"""Distributed Monte Carlo and calibration for structural credit risk.

The names in ``__all__`` are the public interface; submodules are private. Each name is imported on first use,
so that ``import mcengine`` and ``mcengine --help`` stay quick.
"""

from typing import TYPE_CHECKING, Any

from mcengine._version import __version__ as __version__

_HOMES = {
    "CEV": "models.cev",
    "CIRIntensity": "models.cir_intensity",
    "ChiangTsai": "tail_approximations",
    "CollinDufresneGoldstein": "models.collin_dufresne_goldstein",
    "ConstantIntensity": "models.constant_intensity",
    "GBM": "models.gbm",
    "Geske": "models.geske",
    "GieseckeGoldberg": "models.giesecke_goldberg",
    "InputError": "errors",
    "Kou": "models.kou",
    "LelandToft": "models.leland_toft",
    "LongstaffSchwartz": "models.longstaff_schwartz",
    "MertonJump": "models.merton_jump",
    "PiecewiseIntensity": "models.piecewise_intensity",
    "QGaussian": "models.qgaussian",
    "ResultWarning": "errors",
    "RunError": "errors",
    "asset_correlation": "portfolio.formulas",
    "basel_capital": "portfolio.formulas",
    "default_correlation": "portfolio.formulas",
    "default_count_distribution": "portfolio.one_factor",
    "diagnose": "fitting",
    "empirical_pd": "studies.calibration.scores",
    "fit": "fitting",
    "fit_asset_correlation": "studies.portfolio.samples",
    "fit_snapshot": "fitting",
    "joint_default_probability": "portfolio.formulas",
    "nearest_correlation": "portfolio.matrices",
    "plots": "report.plots.drawing",
    "replay": "studies.estimator_bias.replay",
    "risk_measures": "studies.portfolio.samples",
    "run": "running",
    "score": "studies.calibration.scores",
    "simulate": "simulating",
    "vasicek_cdf": "portfolio.formulas",
    "vasicek_quantile": "portfolio.formulas",
    "write_report": "report.page",
}

__all__ = sorted(_HOMES)

if TYPE_CHECKING:
    from mcengine.errors import InputError as InputError
    from mcengine.errors import ResultWarning as ResultWarning
    from mcengine.errors import RunError as RunError
    from mcengine.fitting import diagnose as diagnose
    from mcengine.fitting import fit as fit
    from mcengine.fitting import fit_snapshot as fit_snapshot
    from mcengine.models.cev import CEV as CEV
    from mcengine.models.cir_intensity import CIRIntensity as CIRIntensity
    from mcengine.models.collin_dufresne_goldstein import CollinDufresneGoldstein as CollinDufresneGoldstein
    from mcengine.models.constant_intensity import ConstantIntensity as ConstantIntensity
    from mcengine.models.gbm import GBM as GBM
    from mcengine.models.geske import Geske as Geske
    from mcengine.models.giesecke_goldberg import GieseckeGoldberg as GieseckeGoldberg
    from mcengine.models.kou import Kou as Kou
    from mcengine.models.leland_toft import LelandToft as LelandToft
    from mcengine.models.longstaff_schwartz import LongstaffSchwartz as LongstaffSchwartz
    from mcengine.models.merton_jump import MertonJump as MertonJump
    from mcengine.models.piecewise_intensity import PiecewiseIntensity as PiecewiseIntensity
    from mcengine.models.qgaussian import QGaussian as QGaussian
    from mcengine.portfolio.formulas import asset_correlation as asset_correlation
    from mcengine.portfolio.formulas import basel_capital as basel_capital
    from mcengine.portfolio.formulas import default_correlation as default_correlation
    from mcengine.portfolio.formulas import joint_default_probability as joint_default_probability
    from mcengine.portfolio.formulas import vasicek_cdf as vasicek_cdf
    from mcengine.portfolio.formulas import vasicek_quantile as vasicek_quantile
    from mcengine.portfolio.matrices import nearest_correlation as nearest_correlation
    from mcengine.portfolio.one_factor import default_count_distribution as default_count_distribution
    from mcengine.report.page import write_report as write_report
    from mcengine.report.plots.drawing import plots as plots
    from mcengine.running import run as run
    from mcengine.simulating import simulate as simulate
    from mcengine.studies.calibration.scores import empirical_pd as empirical_pd
    from mcengine.studies.calibration.scores import score as score
    from mcengine.studies.estimator_bias.replay import replay as replay
    from mcengine.studies.portfolio.samples import fit_asset_correlation as fit_asset_correlation
    from mcengine.studies.portfolio.samples import risk_measures as risk_measures
    from mcengine.tail_approximations import ChiangTsai as ChiangTsai


def __getattr__(name: str) -> Any:
    from importlib import import_module

    if name not in _HOMES:
        raise AttributeError(f"module 'mcengine' has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"mcengine.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
