"""R0 and its elasticities for each draw of a fit."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from menjax.analysis._reproduction import r0
from menjax.fitting._problem import Inputs, Problem


@dataclass(frozen=True)
class Reproduction:
    """The kernel that gives R0 and its elasticity for each of the model's parameters."""

    problem: Problem
    block: int = 1
    capacity: int = 256

    def __call__(self, shared: Inputs, columns: jax.Array) -> Any:
        model = self.problem.model
        values = shared.fixed | dict(zip(self.problem.free, shared.transform(columns[:, 0]), strict=True))

        def log_r0(factors: jax.Array) -> tuple[jax.Array, jax.Array]:
            scaled = {name: values[name] * factor for name, factor in zip(model.declared, factors, strict=True)}
            p, y0 = self.problem.start(shared, values | scaled)
            value = r0(model, p, initial=y0)
            return jnp.log(value), value

        elasticities, value = jax.jacfwd(log_r0, has_aux=True)(jnp.ones(len(model.declared)))
        return value[None], elasticities[:, None]
