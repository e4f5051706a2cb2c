"""A sine and cosine that XLA can vectorise. On a CPU its own call the C library once for each number."""

import math

import jax
import jax.numpy as jnp

_SINE_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]  # exact to rounding up to pi / 2


def _sine_of_turns(turns: jax.Array) -> jax.Array:
    """Its error is that of rounding the argument, about 2e-16 of it."""
    nearest = jnp.floor(2 * turns + 0.5)
    x = (2 * turns - nearest) * math.pi
    series: jax.Array | float = 0.0
    for coefficient in reversed(_SINE_SERIES):
        series = series * (x * x) + coefficient
    return (1 - 2 * (nearest - 2 * jnp.floor(nearest / 2))) * jnp.clip(x * series, -1.0, 1.0)


@jax.custom_jvp
def sin(x: jax.Array) -> jax.Array:
    return _sine_of_turns(x / math.tau)


@jax.custom_jvp
def cos(x: jax.Array) -> jax.Array:
    return _sine_of_turns(x / math.tau + 0.25)


sin.defjvps(lambda change, _, x: change * cos(x))
cos.defjvps(lambda change, _, x: -change * sin(x))
