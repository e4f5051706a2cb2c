"""Calibration of any model to counts by period."""

from menjax.fitting._fit import fit
from menjax.fitting._result import Fit
from menjax.fitting._storage import load_fit

__all__ = ["Fit", "fit", "load_fit"]
