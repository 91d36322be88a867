"""A fast Monte Carlo engine for comparing estimators of MA and ARMA models.

The names in `__all__` are the public interface. Each loads on first use, to keep start-up short.
"""

import importlib
from typing import TYPE_CHECKING, Any

from mcsim._version import __version__ as __version__

if TYPE_CHECKING:
    from mcsim._checks import InputError as InputError
    from mcsim.api.comparison import Bootstrap as Bootstrap
    from mcsim.api.comparison import Comparison as Comparison
    from mcsim.api.comparison import compare as compare
    from mcsim.api.results import Results as Results
    from mcsim.api.running import load as load
    from mcsim.api.running import run as run
    from mcsim.estimators.methods.from_acov import MomentFit as MomentFit
    from mcsim.estimators.methods.from_acov import arma_from_acov as arma_from_acov
    from mcsim.estimators.methods.from_acov import ma_from_acov as ma_from_acov
    from mcsim.inference.standard_errors import StandardErrors as StandardErrors
    from mcsim.io.series import Series as Series
    from mcsim.io.series import read_series as read_series
    from mcsim.io.timelines import Calendar as Calendar
    from mcsim.models.arma import ARMA as ARMA
    from mcsim.models.theory import DurbinLevinson as DurbinLevinson
    from mcsim.models.theory import Innovations as Innovations
    from mcsim.models.theory import Prediction as Prediction
    from mcsim.models.theory import durbin_levinson as durbin_levinson
    from mcsim.report import plots as plots
    from mcsim.report.findings.claims import Claim as Claim
    from mcsim.report.tables.formats import TableText as TableText
    from mcsim.series.diagnostics import dickey_fuller as dickey_fuller
    from mcsim.series.diagnostics import kpss as kpss
    from mcsim.series.fitting import fit as fit
    from mcsim.series.forecasting import Forecast as Forecast
    from mcsim.series.intervals import Intervals as Intervals
    from mcsim.series.result import Fit as Fit
    from mcsim.series.selection import Selection as Selection
    from mcsim.series.selection import select_order as select_order
    from mcsim.series.threshold import ThresholdFit as ThresholdFit
    from mcsim.series.threshold import fit_threshold as fit_threshold
    from mcsim.statistics.base import Test as Test
    from mcsim.study.preflight.dry_run import DryRun as DryRun
    from mcsim.study.preflight.dry_run import dry_run as dry_run
    from mcsim.study.spec.study import Study as Study

_HOMES = {
    "ARMA": "models.arma",
    "Bootstrap": "api.comparison",
    "Calendar": "io.timelines",
    "Claim": "report.findings.claims",
    "Comparison": "api.comparison",
    "DryRun": "study.preflight.dry_run",
    "DurbinLevinson": "models.theory",
    "Fit": "series.result",
    "Forecast": "series.forecasting",
    "Innovations": "models.theory",
    "InputError": "_checks",
    "Intervals": "series.intervals",
    "MomentFit": "estimators.methods.from_acov",
    "Prediction": "models.theory",
    "Results": "api.results",
    "Selection": "series.selection",
    "Series": "io.series",
    "StandardErrors": "inference.standard_errors",
    "Study": "study.spec.study",
    "TableText": "report.tables.formats",
    "Test": "statistics.base",
    "ThresholdFit": "series.threshold",
    "arma_from_acov": "estimators.methods.from_acov",
    "compare": "api.comparison",
    "dickey_fuller": "series.diagnostics",
    "dry_run": "study.preflight.dry_run",
    "durbin_levinson": "models.theory",
    "fit": "series.fitting",
    "fit_threshold": "series.threshold",
    "kpss": "series.diagnostics",
    "load": "api.running",
    "ma_from_acov": "estimators.methods.from_acov",
    "plots": "report.plots",
    "read_series": "io.series",
    "run": "api.running",
    "select_order": "series.selection",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mcsim' has no attribute {name!r}")
    home = importlib.import_module(f"mcsim.{_HOMES[name]}")
    globals()[name] = home if name == "plots" else getattr(home, name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
