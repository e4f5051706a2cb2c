"""Vaccination scenarios for a calibrated model."""

from menjax.planning._plan import Plan, plan

__all__ = ["Plan", "plan"]
