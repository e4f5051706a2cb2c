"""A fit as a function: from standardised unknowns to expected counts and their likelihood."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from menjax._integrate import Job, Method, integrate, per_scenario
from menjax._model import Model
from menjax._named import State, as_array
from menjax._parameters import Parameters
from menjax._priors import Transform
from menjax.analysis._rates import positions
from menjax.fitting._likelihood import OBSERVATION, log_likelihood
from menjax.fitting._survey import survey_log_likelihood, survey_shares


class Inputs(NamedTuple):
    """The numbers of a fit. Changing them recompiles nothing."""

    fixed: dict[str, Any]  # parameters of the model and of reporting
    transform: Transform  # from the unknowns to the free values
    initial: State | None
    population: Any
    ts: np.ndarray  # the edges of the periods
    counts: np.ndarray  # NaN where missing
    surveys: np.ndarray


@dataclass(frozen=True)
class Problem:
    """The structure of a fit. Its unknowns `z` are standard normal under the prior, and may have a last block axis."""

    model: Model
    method: Method
    free: tuple[str, ...]
    observe: str
    likelihood: str
    in_proportions: bool

    @property
    def names(self) -> tuple[str, ...]:
        """Everything that has a value in a run."""
        return (*self.model.declared, *OBSERVATION, *self.model.compartments)

    def people_per_unit(self, inputs: Inputs) -> Any:
        return inputs.population if self.in_proportions else 1.0

    def start(self, inputs: Inputs, values: dict[str, Any]) -> tuple[Parameters, State]:
        """The parameters and initial state of one scenario, scaled to the population."""
        model, size = self.model, inputs.population / self.people_per_unit(inputs)
        p = model.parameters(
            **{name: value for name, value in (inputs.fixed | values).items() if name in model.declared}
        )
        p = model._resized(p, size)
        given = model.initial_state(p, inputs.initial)
        y = {name: value * (size / given.total) for name, value in given.items()}
        if estimated := {name: values[name] / self.people_per_unit(inputs) for name in y if name in values}:
            # The uninfected make room for the estimated sizes, so that the total stays the population.
            others = [name for name in y if name not in estimated and name not in model.infected]
            room = 1 - sum(estimated[name] - y[name] for name in estimated) / sum(y[name] for name in others)
            y |= estimated | {name: y[name] * jnp.where(room >= 0, room, jnp.nan) for name in others}
        return p, State(y)

    def evaluate(self, inputs: Inputs, z: jax.Array) -> dict[str, Any]:
        """Every value, the expected counts and the log-likelihood (NaN if the solve fails) at `z`."""
        model, lanes, values = self.model, z.shape[1:], dict(zip(self.free, inputs.transform(z), strict=True))
        p, y0 = per_scenario(lambda values: self.start(inputs, values), lanes, values)
        prevalence = self.observe in model.compartments
        job = Job(model, self.method, counted=() if prevalence else (self.observe,))
        solution = integrate(job, p, as_array(y0), jnp.asarray(inputs.ts))
        true = solution.states[1:, model.compartments.index(self.observe)] if prevalence else solution.counts[:, 0]

        known = inputs.fixed | values
        reporting, background = (jnp.broadcast_to(known[name], true.shape) for name in ("reporting", "background"))
        mean = reporting * self.people_per_unit(inputs) * true + background
        total, surveyed = log_likelihood(self.likelihood, inputs.counts, mean, known["dispersion"]), mean[:0]
        if inputs.surveys.size:
            infected = solution.states[:, positions(model, model.infected)].sum(1) / solution.states.sum(1)
            surveyed = survey_shares(inputs.surveys, inputs.ts, infected)
            total += survey_log_likelihood(inputs.surveys, surveyed)
        return {
            "log_likelihood": total,
            "surveyed": surveyed,
            "mean": mean,
            "values": jnp.stack([jnp.broadcast_to((known | {**p, **y0})[name], lanes) for name in self.names]),
            "final_size": solution.states[-1].sum(0) * self.people_per_unit(inputs),
        }

    def loss(self, inputs: Inputs, z: jax.Array) -> jax.Array:
        """Minus the log posterior density of `z`, up to a constant."""
        return 0.5 * z @ z - self.evaluate(inputs, z)["log_likelihood"]
