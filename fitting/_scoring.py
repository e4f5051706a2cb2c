"""Fisher scoring with Levenberg-Marquardt damping, as an optax optimiser."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.scipy.linalg import cho_solve

_LONGEST_STEP = 1.5  # in standard deviations of the prior


class _State(NamedTuple):
    z: jax.Array  # the last point that was accepted
    value: jax.Array
    gradient: jax.Array
    curvature: jax.Array
    damping: jax.Array
    promised: jax.Array  # the gain that the quadratic model expects of the step under trial
    remaining: jax.Array  # and of a step from the accepted point, with little damping


def fisher_scoring() -> Any:
    """Each update takes the `value` and `curvature` at the point under trial, and leads to the next one to try."""

    def init(z: jax.Array) -> _State:
        infinite = jnp.array(jnp.inf, dtype=float)
        return _State(z, infinite, jnp.zeros_like(z), jnp.eye(len(z)), jnp.array(10.0, dtype=float), infinite, infinite)

    def update(gradient: Any, state: _State, z: Any, *, value: Any, curvature: Any, **_: Any) -> tuple[Any, _State]:
        accepted = (value < state.value) & jnp.isfinite(curvature).all()
        achieved = jnp.nan_to_num((state.value - value) / state.promised, nan=0.5)
        damping = state.damping * jnp.where(accepted, jnp.maximum(1 / 3, 1 - (2 * achieved - 1) ** 3), 4.0)
        tried = z, value, gradient, curvature
        best, value, gradient, curvature = (jnp.where(accepted, *pair) for pair in zip(tried, state, strict=False))
        dampings = jnp.stack([damping, jnp.zeros_like(damping)])[:, None, None] * jnp.eye(len(z))
        roots = jnp.linalg.cholesky(curvature + dampings)
        step, full = jax.vmap(lambda root: -cho_solve((root, True), gradient))(roots)
        step = step * jnp.minimum(1.0, _LONGEST_STEP / jnp.abs(step).max())
        promised = -gradient @ step - step @ curvature @ step / 2
        return best + step - z, _State(best, value, gradient, curvature, damping, promised, -gradient @ full / 2)

    return optax.GradientTransformationExtraArgs(init, update)
