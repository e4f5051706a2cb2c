"""The built-in models."""

from menjax.models._belt import belt
from menjax.models._belt_by_age import belt_by_age
from menjax.models._campaign import campaign
from menjax.models._disability import disability
from menjax.models._hajj import hajj, hajj_proportions
from menjax.models._mena import mena
from menjax.models._screening import screening, screening_counts

__all__ = [
    "belt",
    "belt_by_age",
    "campaign",
    "disability",
    "hajj",
    "hajj_proportions",
    "mena",
    "screening",
    "screening_counts",
]
