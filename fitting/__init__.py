"""Calibration of any model to counts by period, and forecasts."""

from menjax.fitting._compare import compare
from menjax.fitting._districts import DistrictFits, fit_districts
from menjax.fitting._fit import fit
from menjax.fitting._forecast import Backtest, Forecast, backtest, forecast
from menjax.fitting._profile import Profiles, profile
from menjax.fitting._result import Fit
from menjax.fitting._storage import load_fit
from menjax.fitting._survey import Survey
from menjax.fitting._varying import BySeason, Covariate, Spline, Steps

__all__ = [
    "Backtest",
    "BySeason",
    "Covariate",
    "DistrictFits",
    "Fit",
    "Forecast",
    "Profiles",
    "Spline",
    "Steps",
    "Survey",
    "backtest",
    "compare",
    "fit",
    "fit_districts",
    "forecast",
    "load_fit",
    "profile",
]
