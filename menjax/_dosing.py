"""A campaign's doses, as equal pulses."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from menjax._flows import Event

DOSES = "programme_doses"


@dataclass(frozen=True, kw_only=True)
class Dosing(Event):
    """One of `pulses` parts of a campaign. `share` says how far through it this one ends: 1 for the last.

    With no `moves` it only counts the doses, which are given some days before they protect.
    """

    coverage: Any  # of each compartment, by the end of the campaign
    pulses: int

    def chances(self, progress: Any) -> jax.Array:
        """The share of each compartment that this pulse reaches."""
        # No one is dosed twice in a round, so each pulse moves a larger share of those who are left.
        left = 1 - self.coverage * (progress - 1 / self.pulses) if self.moves else 1.0
        return self.coverage * (jnp.sign(progress) / self.pulses) / left

    def apply(self, compartments: tuple[str, ...], y: jax.Array, progress: Any) -> tuple[jax.Array, Any]:
        """The state afterwards, and the doses. `progress` is 0 when it is not this event's turn."""
        if not self.moves:
            return y, (self.chances(progress) * y).sum()
        moved = jnp.where(np.isin(compartments, list(self.moves)), self.chances(progress) * y, 0.0)
        moved -= jax.lax.stop_gradient(moved - jnp.minimum(moved, jnp.maximum(y, 0.0)))  # rounding, at full coverage
        sources = [[compartments.index(a) for a, b in self.moves.items() if b == name] for name in compartments]
        most = max(map(len, sources))
        arrivals = np.array([[*each, *[len(y)] * (most - len(each))] for each in sources])
        return y - moved + jnp.append(moved, 0.0)[arrivals].sum(1), 0.0
