"""The equilibrium of a population that the infection has never reached."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from menjax._errors import SolveError
from menjax._model import Model, Values
from menjax._named import State, as_array, is_traced
from menjax._parameters import Parameters
from menjax.analysis._rates import positions, steady_rates, uninfected

NO_DISEASE_FREE_STATE = (
    "{name!r} has no disease-free equilibrium at these values: without infection its population grows without end, "
    "dies out or turns negative, or infection is imported. Balance births and deaths, or give `r0` a `state`."
)


def disease_free(model: Model, p: Values | None = None, *, t: Any = None, initial: Values | None = None) -> State:
    """The state that the population settles in without infection. Works under every JAX transformation.

    Where a total is conserved, it is that of `initial` or the model's own start, with the infected and the recovered
    put back among the susceptible. Rates that vary are treated as in `r0`. If there is no such state this raises
    `SolveError`, or under a transformation returns NaN.

    >>> import menjax as mj
    >>> print(f"{mj.disease_free(mj.models.belt).S:.0f}")
    100000
    """
    p = model._resolve(p)
    y = disease_free_array(model, p, model.initial_state(p, initial), t)
    if not is_traced(y) and np.isnan(y).any():
        raise SolveError(NO_DISEASE_FREE_STATE.format(name=model.name))
    return State(zip(model.compartments, y, strict=True))


@partial(jax.jit, static_argnums=0)
def disease_free_array(model: Model, p: Parameters, initial: State, t: Any = None) -> jax.Array:
    healthy = positions(model, uninfected(model))
    embed = np.eye(len(model.compartments))[:, healthy]
    start = (_never_infected(model) @ as_array(initial))[healthy]

    def field(x: jax.Array, p: Parameters = p, t: Any = t) -> jax.Array:
        return steady_rates(model, p, embed @ x, t)[healthy]

    fixed_p, fixed_t, fixed_start = jax.lax.stop_gradient((p, t, start))
    root, converged = _settle(partial(field, p=fixed_p, t=fixed_t), fixed_start)
    pin = _conservation_term(jax.jacfwd(field)(root))
    x = jax.lax.custom_root(
        lambda x: field(x) - pin @ (x - start),
        root,
        lambda _, known: known,
        lambda linear, b: jnp.linalg.solve(jax.jacfwd(linear)(b), b),
    )
    stays_free = (steady_rates(model, p, embed @ root, t)[positions(model, model.infected)] == 0).all()
    inhabited = (root.sum() > 1e-12 * start.sum()) & (root.min() > -1e-9 * root.sum())
    rounding = jnp.where(jnp.abs(root) < 1e-14 * root.sum(), root, 0.0)
    return embed @ (x - rounding) * jnp.where(converged & stays_free & inhabited, 1.0, jnp.nan)


def _settle(field: Callable[[jax.Array], jax.Array], start: jax.Array) -> tuple[jax.Array, Any]:
    """Newton's method that keeps conserved totals, damped where the state grows so as not to run back to zero."""

    def step(carry: Any) -> Any:
        x, _, count = carry
        slope = jnp.nan_to_num(jax.jacfwd(field)(x))
        growth = jnp.maximum(jnp.linalg.eigvals(slope).real.max(), 0.0)
        change = jnp.linalg.solve(2 * growth * jnp.eye(len(x)) - slope + _conservation_term(slope), field(x))
        return x + change, jnp.abs(change).sum() / jnp.abs(x + change).sum(), count + 1

    x, change, _ = jax.lax.while_loop(lambda c: (c[1] > 1e-10) & (c[2] < 100), step, (start, jnp.inf, 0))
    return x, change <= 1e-10


def _conservation_term(jacobian: jax.Array) -> jax.Array:
    """The projection onto the conserved totals, at the Jacobian's scale. Subtracting it makes the Jacobian regular."""
    projection = jnp.eye(len(jacobian)) - jacobian @ jnp.linalg.pinv(jacobian, rtol=1e-12)
    scale = jax.lax.stop_gradient(jnp.abs(jacobian).max())
    return jnp.where(scale > 0, scale, 1.0) * projection @ projection  # squared, to square its rounding error


@lru_cache(maxsize=128)
def _never_infected(model: Model) -> np.ndarray:
    """The matrix that returns the infected and the recovered to the susceptible compartment that they came from."""
    entries = [(r.source, r.target) for r in model.routes.values() if r.infection and r.source and r.target]
    transfers = _transfers(model)
    susceptible = [name for name in uninfected(model) if name in dict(entries)] or list(uninfected(model)[:1])
    home = {name: name for name in susceptible}

    def spread(links: list[tuple[str, str]], destination: Callable[[str, str], str]) -> None:
        for _ in model.compartments:
            for source, target in links:
                if source in home:
                    home.setdefault(target, destination(source, target))

    # Whoever can get somewhere without being infected stays there; everyone else is traced back.
    spread([link for link in transfers if link[1] not in model.infected], lambda source, target: target)
    spread(entries + transfers, lambda source, target: home[source])
    homes = [home.get(name, susceptible[0] if name in model.infected else name) for name in model.compartments]
    return np.eye(len(homes))[:, positions(model, homes)]


def _transfers(model: Model) -> list[tuple[str, str]]:
    """Pairs of compartments between which people move, other than by infection."""
    if model._field is None:
        return [(r.source, r.target) for r in model.routes.values() if r.source and r.target and not r.infection]
    # A bare vector field shows them in its Jacobian, once the named infections are taken out.
    infections = {name: route for name, route in model.routes.items() if route.infection}
    size = len(model.compartments)

    def remainder(y: jax.Array) -> jax.Array:
        rates = model._derivatives(0.0, y, model.parameters(), list(infections))
        changes: dict[str | None, Any] = {None: 0.0, **dict(zip(model.compartments, rates, strict=False))}
        for route, rate in zip(infections.values(), rates[size:], strict=True):
            changes[route.source] += rate
            changes[route.target] -= rate
        return jnp.stack([changes[name] for name in model.compartments])

    with jax.ensure_compile_time_eval():
        jacobian = np.asarray(jax.jacfwd(remainder)(jnp.full(size, model.initial_state().total / size)))
    targets, sources = np.nonzero(jacobian > 1e-12 * np.abs(jacobian).max())
    return [(model.compartments[j], model.compartments[i]) for i, j in zip(targets, sources, strict=True) if i != j]
