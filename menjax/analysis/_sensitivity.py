"""Local sensitivity, by autodiff."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from menjax._model import Model, Values
from menjax._named import Named
from menjax._parameters import Parameters
from menjax.analysis._reproduction import r0


@jax.tree_util.register_pytree_with_keys_class
class Elasticities(Named):
    _kind = "parameter"


def sensitivity(
    model: Model, p: Values | None = None, function: Callable[[Parameters], Any] | None = None
) -> Elasticities:
    """The elasticity (p / f) df/dp for each parameter: the percent change in f for a 1% change in it.

    f is R0, or `function(p)`, which may return a number, an array or a state. The elasticity of a value of 0 is NaN.
    Works under every JAX transformation.

    >>> import menjax as mj
    >>> print(f"{mj.sensitivity(mj.models.mena).alpha:.4f}")
    -0.6219
    """
    p = model._resolve(p)
    function = function or partial(r0, model)
    value = function(p)  # also raises any failure, which would pass as NaN below

    def scaled(factors: jax.Array) -> Any:
        return function(jax.tree.map(jnp.multiply, p, jax.tree.unflatten(jax.tree.structure(p), factors)))

    slopes = jax.jacfwd(scaled)(jnp.ones(len(p)))

    def elasticity(i: int) -> Any:
        return jax.tree.map(lambda slope, size: slope[..., i] / size + 0.0, slopes, value)  # + 0.0 turns -0 into 0

    return Elasticities((name, elasticity(i)) for i, name in enumerate(p))
