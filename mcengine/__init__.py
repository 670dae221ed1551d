"""Distributed Monte Carlo and calibration for structural credit risk.

The names in ``__init__.pyi`` are the public interface; submodules are private. Each name is imported on first use,
so that ``import mcengine`` and ``mcengine --help`` stay quick.
"""

import lazy_loader as _lazy_loader

from mcengine._version import __version__ as __version__
from mcengine.models.released import accept_released_pickles as _accept_released_pickles

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
_accept_released_pickles()
