"""The built-in models."""

from menjax.models._belt import belt
from menjax.models._mena import mena

__all__ = ["belt", "mena"]
