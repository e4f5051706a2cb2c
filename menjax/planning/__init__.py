"""Whom to vaccinate, when and how much."""

from menjax.planning._allocate import Allocation, allocate
from menjax.planning._control import Controls, control
from menjax.planning._impact import Impact, impact
from menjax.planning._plan import Plan, plan
from menjax.planning._scenario_file import run_scenarios
from menjax.planning._stochastic import Stochastic, stochastic
from menjax.planning._thresholds import thresholds

__all__ = [
    "Allocation",
    "Controls",
    "Impact",
    "Plan",
    "Stochastic",
    "allocate",
    "control",
    "impact",
    "plan",
    "run_scenarios",
    "stochastic",
    "thresholds",
]
