"""A fast Monte Carlo engine for comparing estimators of MA and ARMA models.

The names in `__all__` are the public interface. Each loads on first use, to keep start-up short.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "1.0.0"

if TYPE_CHECKING:
    from mcsim._checks import InputError as InputError
    from mcsim.estimators.diagnostics import dickey_fuller as dickey_fuller
    from mcsim.estimators.fitting import fit as fit
    from mcsim.estimators.from_acov import MomentFit as MomentFit
    from mcsim.estimators.from_acov import arma_from_acov as arma_from_acov
    from mcsim.estimators.from_acov import ma_from_acov as ma_from_acov
    from mcsim.estimators.result import Fit as Fit
    from mcsim.estimators.selection import select_order as select_order
    from mcsim.models.arma import ARMA as ARMA
    from mcsim.models.prediction import durbin_levinson as durbin_levinson
    from mcsim.report import plots as plots
    from mcsim.report.comparison import Comparison as Comparison
    from mcsim.report.comparison import compare as compare
    from mcsim.report.results import Results as Results
    from mcsim.report.results import load as load
    from mcsim.report.results import run as run
    from mcsim.study.outlook import dry_run as dry_run
    from mcsim.study.specification import Study as Study

_HOMES = {
    "ARMA": "models.arma",
    "Comparison": "report.comparison",
    "Fit": "estimators.result",
    "InputError": "_checks",
    "MomentFit": "estimators.from_acov",
    "Results": "report.results",
    "Study": "study.specification",
    "arma_from_acov": "estimators.from_acov",
    "compare": "report.comparison",
    "dickey_fuller": "estimators.diagnostics",
    "dry_run": "study.outlook",
    "durbin_levinson": "models.prediction",
    "fit": "estimators.fitting",
    "load": "report.results",
    "ma_from_acov": "estimators.from_acov",
    "plots": "report.plots",
    "run": "report.results",
    "select_order": "estimators.selection",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mcsim' has no attribute {name!r}")
    home = importlib.import_module(f"mcsim.{_HOMES[name]}")
    return home if name == "plots" else getattr(home, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
