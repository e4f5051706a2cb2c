"""Figures of models and analyses. Each function returns a matplotlib `Figure`: save it with `savefig`."""

from menjax.report._analysis_figures import (
    bifurcation,
    elasticities,
    ensemble,
    global_sensitivity,
    r0_map,
    trajectory,
)
from menjax.report._check_figures import backtest, forecast, profiles
from menjax.report._decision_figures import allocation, controls, impact, thresholds
from menjax.report._diagram import flow_diagram
from menjax.report._stochastic_figure import stochastic

__all__ = [
    "allocation",
    "backtest",
    "bifurcation",
    "controls",
    "elasticities",
    "ensemble",
    "flow_diagram",
    "forecast",
    "global_sensitivity",
    "impact",
    "profiles",
    "r0_map",
    "stochastic",
    "thresholds",
    "trajectory",
]
