"""What a solve finds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

OK, TOO_MANY_STEPS, NOT_FINITE, NEGATIVE = range(4)
STATUS = ("ok", "too many steps", "not finite", "negative")


class Peak(NamedTuple):
    size: jax.Array
    time: jax.Array


def higher(earlier: Peak, later: Peak) -> Peak:
    return jax.tree.map(lambda new, old: jnp.where(later.size > earlier.size, new, old), later, earlier)


class Solution(NamedTuple):
    """Axes are time, then name, then scenario. All of a failed scenario is NaN."""

    states: jax.Array
    counts: jax.Array
    peaks: Peak
    status: jax.Array
