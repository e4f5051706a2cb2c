"""Multi-start optimisation with optax, and the curvature at an optimum."""

from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from menjax._autodiff import both_modes
from menjax._batch import map_all
from menjax.fitting._problem import Inputs, Problem

_GRADIENT_TOLERANCE = 1e-4
_UNEVALUATED = 1e300


@cache
def default_optimizer() -> Any:
    return optax.lbfgs(memory_size=20)


@dataclass(frozen=True)
class Evaluate:
    """The kernel for many values of the unknowns at once."""

    problem: Problem
    capacity: int = 2

    @property
    def block(self) -> int:
        return self.problem.method.block

    def __call__(self, shared: Inputs, columns: jax.Array) -> dict[str, Any]:
        return self.problem.evaluate(shared, columns)


class Point(NamedTuple):
    z: Any
    loss: Any
    gradient: Any


@dataclass(frozen=True)
class Descend:
    """The kernel that follows one start downhill and returns the best point seen. With 0 iterations, the start's."""

    problem: Any  # anything hashable with `loss(inputs, z)`
    optimizer: Any
    block: int = 1
    capacity: int = 4
    compile_quickly: bool = True

    def __call__(self, shared: tuple[Any, int], columns: jax.Array) -> Point:
        (inputs, max_iterations), z = shared, columns[:, 0]
        loss = partial(both_modes(self.problem.loss), inputs)
        optimizer = optax.with_extra_args_support(self.optimizer)
        fresh = optimizer.init(z)
        is_default = self.optimizer is default_optimizer()

        def step(carry: Any) -> Any:
            here, best, state, count, idle = carry
            updates, state = optimizer.update(
                here.gradient, state, here.z, value=here.loss, grad=here.gradient, value_fn=loss
            )
            z = jnp.where(count == 0, here.z, optax.apply_updates(here.z, updates))
            if is_default:  # its line search has evaluated the new point already
                here = Point(z, optax.tree.get(state, "value"), optax.tree.get(state, "grad"))
            else:
                here = Point(z, *jax.value_and_grad(loss)(z))
            idle = jnp.where(here.loss < best.loss - 1e-9, 0, idle + 1)
            best = jax.tree.map(partial(jnp.where, (count == 0) | (here.loss < best.loss)), here, best)
            return here, best, jax.tree.map(partial(jnp.where, count == 0), fresh, state), count + 1, idle

        def unfinished(carry: Any) -> jax.Array:
            here, _, _, count, idle = carry
            steep = (count == 0) | (jnp.abs(here.gradient).max() > _GRADIENT_TOLERANCE)
            return steep & (count <= max_iterations) & (idle < (3 if is_default else 500))

        # The first round stands still and only evaluates the start, so that the solver is compiled once.
        start = Point(z, jnp.array(_UNEVALUATED), jnp.zeros_like(z))
        best = jax.lax.while_loop(unfinished, step, (start, start, fresh, 0, 0))[1]
        loss_or_nan = jnp.where(best.loss < _UNEVALUATED, best.loss, jnp.nan)
        return jax.tree.map(lambda value: value[..., None], best._replace(loss=loss_or_nan))


def hessian(descend: Descend, inputs: Inputs, z: np.ndarray) -> np.ndarray:
    """Central differences of the exact gradient, which need no second compile.

    Each pass steps along the last one's axes, by a fiftieth of a standard deviation.
    """
    steps, estimate = 1e-4 * np.eye(len(z)), np.eye(len(z))
    for _ in range(2):
        gradients = map_all(descend, (inputs, 0), z[:, None] + np.hstack([steps, -steps])).gradient
        estimate = np.subtract(*np.hsplit(gradients, 2)) / 2 @ np.linalg.inv(steps)
        estimate = (estimate + estimate.T) / 2
        if not np.isfinite(estimate).all():
            break
        curvatures, axes = np.linalg.eigh(estimate)
        steps = 0.02 * axes / np.sqrt(np.maximum(np.abs(curvatures), 1.0))
    return estimate
