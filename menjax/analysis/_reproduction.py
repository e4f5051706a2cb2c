"""The basic reproduction number, from the next-generation matrix."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from menjax._errors import InputError, SolveError
from menjax._model import Model, Values
from menjax._named import State, as_array, is_traced
from menjax._parameters import Parameters
from menjax.analysis._disease_free import disease_free, disease_free_array
from menjax.analysis._eigen import dominant_eigenvalue
from menjax.analysis._rates import positions, steady_rates


def r0(
    model: Model, p: Values | None = None, *, t: Any = None, initial: Values | None = None, state: Values | None = None
) -> jax.Array:
    """The spectral radius of F V^-1 at the disease-free state. Works under every JAX transformation.

    F holds the derivatives of new infections with respect to the infected compartments, and -V those of all other
    changes in them. For a seasonal model (one with a `period`) this is the R0 of the rates averaged over a period,
    which can differ from the exact periodic threshold. Other rates that vary are taken at time 0. Events are ignored.
    Where R0 is undefined this raises `SolveError`, or under a transformation returns NaN.

    >>> import menjax as mj
    >>> print(f"{mj.r0(mj.models.mena):.4f}")
    6.3004

    Args:
        model: The model.
        p: Its parameters, or None for the defaults.
        t: Hold the rates as they are at this time, in place of averaging them.
        initial: The state that fixes the size of a closed population, if not the model's own start.
        state: Linearise at this state, in place of the disease-free one.
    """
    p = model._resolve(p)
    y = None if state is None else as_array(model.initial_state(p, state))
    value = _r0(model, p, model.initial_state(p, initial), y, t, new_infections(model))
    if not is_traced(value) and not np.isfinite(value):
        if state is None:
            disease_free(model, p, t=t, initial=initial)  # raises the more exact error, if that is the cause
        raise SolveError(
            f"R0 of {model.name!r} is undefined at these values: some of the infected never leave, or their number "
            "grows without any new infection. Check the rates out of the infected compartments."
        )
    return value


def new_infections(model: Model) -> tuple[str, ...]:
    if new := tuple(name for name, route in model.routes.items() if route.infection):
        return new
    raise InputError(
        f"{model.name!r} names no new infections, so it has no R0. Give it a flow into an infected compartment: "
        'flows=lambda t, y, p: {"infection": Flow("S", "I", ...)}.'
    )


@partial(jax.jit, static_argnums=(0, 5))
def _r0(model: Model, p: Parameters, initial: State, y: jax.Array | None, t: Any, new: tuple[str, ...]) -> jax.Array:
    at = disease_free_array(model, p, initial, t) if y is None else y
    births, transitions = _linearise(model, p, at, t, new)
    residence = jnp.linalg.inv(transitions)
    # The infected spend a positive time in each stage only if infection dies out without new infections.
    defined = (residence >= -1e-9 * jnp.abs(residence).max()).all()
    return dominant_eigenvalue(births @ residence) * jnp.where(defined, 1.0, jnp.nan)


def _linearise(model: Model, p: Parameters, y: jax.Array, t: Any, new: tuple[str, ...]) -> tuple[jax.Array, jax.Array]:
    """F and V."""
    infected, size = positions(model, model.infected), len(y)
    embed = np.eye(size)[:, infected]
    jacobian = jax.jacfwd(lambda x: steady_rates(model, p, y + embed @ x, t, new))(jnp.zeros(len(infected)))
    arrivals = np.array([[model.routes[flow].target == name for flow in new] for name in model.infected], dtype=float)
    births = arrivals @ jacobian[size:]
    return births, births - jacobian[infected]
