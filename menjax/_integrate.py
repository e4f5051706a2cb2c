"""The one integrator, behind `simulate`, `sweep` and `fit`.

It solves one scenario, or a block of them on the last axis. Each stretch between two output times or events is its
own diffrax solve, in a time rescaled to [0, 1]. So counters restart in each period, outputs need no interpolation,
each scenario of a block can have its own event times, and gradients with respect to those times are exact.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from menjax import _stepping as stepping
from menjax._array_flows import by_row
from menjax._batch import BLOCK
from menjax._dosing import DOSES
from menjax._empty import change_without
from menjax._errors import InputError, check_names
from menjax._fusion import computed_once
from menjax._long_steps import SwitchingControl, SwitchingRungeKutta
from menjax._model import SOLVERS, Model
from menjax._parameters import POSITIVE, Domain, Parameters
from menjax._rosenbrock import Rodas4
from menjax._stepping import OK, Peak
from menjax._timeline import Stretch, apply_events, timeline

# By default `rtol` holds for compartments down to this share of the population.
_SMALLEST_SHARE = 1e-9
# At least, in a seasonal model: in a quiet spell, nothing else would keep a step from passing over a short season.
_STEPS_IN_PERIOD = 24


@dataclass(frozen=True)
class Method:
    """How to integrate. `simulate` documents the fields."""

    solver: str
    rtol: float
    atol: float | None = None
    dt: float | None = None
    max_steps: int = 100_000

    def __post_init__(self) -> None:
        check_names("solver", [self.solver], SOLVERS)
        Domain(1e-14, 0.1).check(self.rtol, "`rtol`")
        Domain(1).check(self.max_steps, "`max_steps`")
        for name, value in (("atol", self.atol), ("dt", self.dt)):
            if value is not None:
                POSITIVE.check(value, f"`{name}`")
        if (self.solver == "rk4") != (self.dt is not None):
            raise InputError("The solver 'rk4' needs a step `dt`, and only 'rk4' takes one: give both or neither.")

    @property
    def block(self) -> int:
        """How many scenarios are best solved together."""
        return 1 if self.solver == "stiff" else BLOCK


@dataclass(frozen=True)
class Job:
    """All that a compiled solve is specific to."""

    model: Model
    method: Method
    counted: tuple[str, ...] = ()  # flows or totals to count in each period
    watched: tuple[str, ...] = ()  # compartments, or rates of flows or totals, whose peak to find
    # Also control the error of a small disturbance. Near an equilibrium the state alone allows steps that are far
    # too long for its derivatives.
    probe: bool = False
    aligned: bool = False  # the schedules change only at output times, and so need no stops of their own
    long_steps: bool = False  # see `_long_steps`; not for derivatives or peaks
    empty: tuple[str, ...] = ()  # compartments that need no solving; see `_empty`
    change: Any = None  # stands in for `Model._change`, and may couple the scenarios of a block


class Solution(NamedTuple):
    """Axes are time, then name, then scenario. All of a failed scenario is NaN."""

    states: jax.Array
    counts: jax.Array
    peaks: Peak
    status: jax.Array


def integrate(job: Job, p: Parameters, y0: jax.Array, ts: jax.Array, slack: Any = 1.0) -> Solution:
    """Solve from `y0` at `ts[0]`. If `y0` has a last axis of scenarios, each parameter may have one too.

    `slack` multiplies the tolerances, and unlike them can change without a compile.
    """
    if y0.ndim > 1 and job.method.solver == "stiff" and not job.change:
        return _one_by_one(job, p, y0, ts, slack)
    if not job.empty:
        return _solve(job, p, y0, ts, slack)
    names = job.model.compartments
    occupied = {name: size for name, size in zip(names, y0, strict=True) if name not in job.empty}
    job = replace(job, change=partial(change_without, job.empty))
    solution = _solve(job, p, jnp.stack(list(occupied.values())), ts, slack)
    paths = dict(zip(occupied, solution.states.swapaxes(0, 1), strict=True))
    nobody = 0 * solution.states[:, 0]  # and NaN after a failure
    return solution._replace(states=jnp.stack([paths.get(name, nobody) for name in names], 1))


def _solve(job: Job, p: Parameters, y0: jax.Array, ts: jax.Array, slack: Any) -> Solution:
    lanes, size = y0.shape[1:], len(y0)
    stretches, period_ends = timeline(job.model, p, ts, lanes, job.aligned)
    total = jax.lax.stop_gradient(y0.sum(0))
    atol = slack * (job.method.atol or job.method.rtol * _SMALLEST_SHARE * total)

    def advance(carry: Any, stretch: Stretch) -> Any:
        y, counts, probe, peaks, status, step = carry
        now = p.replace(**stretch.values)
        y, doses = apply_events(job.model, now, y, stretch.shares)
        z = jnp.concatenate([y, jnp.zeros_like(counts)])
        (z, probe), found, status, step = _cross(
            job, now, stretch, (z, probe), (slack * job.method.rtol, atol), status, step
        )
        y, counts = z[:size], z[size:] + jnp.where(stretch.opens_period, 0.0, counts)
        if DOSES in job.counted:
            counts += by_row(np.equal(job.counted, DOSES).astype(float), counts) * doses[None]
        peaks = stepping.higher(peaks, found) if job.watched else peaks
        negative = jnp.min(y, 0) < -max(1e-6, 10 * job.method.rtol) * total - 10 * atol
        trouble = jnp.where(jnp.isfinite(z).all(0), jnp.where(negative, stepping.NEGATIVE, OK), stepping.NOT_FINITE)
        return (y, counts, probe, peaks, jnp.where(status == OK, trouble, status), step), (y, counts)

    # Uneven weights, so that the disturbance has a part along every mode.
    probe = jnp.einsum("i,i...->i...", 1.5 + np.sin(np.arange(size)), jnp.ones_like(y0)) if job.probe else None
    no_peak = jnp.full((len(job.watched), *lanes), -jnp.inf, dtype=float)
    first_step = jax.lax.stop_gradient(1e-3 * (ts[-1] - ts[0]))
    counts = jnp.zeros((len(job.counted), *lanes))
    start = y0, counts, probe, Peak(no_peak, no_peak), jnp.full(lanes, OK, dtype=int), first_step
    (*_, peaks, status, _), saved = jax.lax.scan(advance, start, stretches)
    if period_ends is not None:
        saved = jax.tree.map(lambda values: jnp.take_along_axis(values, period_ends[:, None], 0), saved)
    # A product, not a choice, so that a failure's gradient is NaN too.
    validity = jnp.where(status == OK, 1.0, jnp.nan)
    results = jnp.concatenate([y0[None], saved[0]]), saved[1], peaks
    states, counts, peaks = jax.tree.map(lambda values: values * jnp.broadcast_to(validity, values.shape), results)
    return Solution(states, counts, peaks, status)


def _one_by_one(job: Job, p: Parameters, y0: jax.Array, ts: jax.Array, slack: Any) -> Solution:
    """An implicit step would treat a block as one large system."""

    def solve(i: jax.Array) -> Solution:
        return integrate(
            job, jax.tree.map(lambda value: value[i] if jnp.ndim(value) else value, p), y0[:, i], ts, slack
        )

    return jax.tree.map(lambda values: jnp.moveaxis(values, 0, -1), jax.lax.map(solve, jnp.arange(y0.shape[1])))


def _cross(job: Job, p: Parameters, stretch: Stretch, start: Any, allowed: Any, status: Any, step: Any) -> Any:
    """Solve across one stretch. Returns the end state, the peaks, the status and the next step in model time."""
    model, method, size = job.model, job.method, len(job.model.compartments) - len(job.empty)
    length = stretch.end - stretch.start
    longest = jax.lax.stop_gradient(jnp.max(length))

    def clock(s: Any) -> Any:
        t = stretch.start + s * length
        # Stay just inside the stretch, on the right side of a rate that jumps at either end.
        margin = 1e-14 * (jnp.abs(stretch.start) + jnp.abs(stretch.end))
        return t + jax.lax.stop_gradient(jnp.clip(t, stretch.start + margin, stretch.end - margin) - t)

    def rates(s: Any, z: Any, counted: tuple[str, ...]) -> list[Any]:
        return (job.change or Model._change)(model, clock(s), z[:size], p, counted)

    def scaled(pieces: list[Any]) -> jax.Array:
        return jnp.concatenate([jnp.broadcast_to(length, piece.shape) * piece for piece in pieces])

    @jax.jit  # traced once for all the stages
    def field(s: Any, state: Any, _: None = None) -> Any:
        z, probe = state
        change = scaled(computed_once(partial(rates, counted=job.counted), s, z))
        if probe is None:
            return change, None
        drift = jax.jvp(lambda y: scaled(rates(s, y, ())), (z[:size],), (probe,))[1]
        # Only the stiff solver's Jacobian needs the probe's own derivatives.
        return change, drift if method.solver == "stiff" else jax.lax.stop_gradient(drift)

    def observe(s: Any, state: Any) -> Any:
        def values(s: Any, z: Any) -> Any:
            return jnp.concatenate(rates(s, z, job.watched))[size:]

        s = jnp.asarray(s, dtype=float)
        return jax.jvp(values, (s, state[0]), (jnp.ones_like(s), field(s, state)[0]))

    solver: diffrax.AbstractSolver
    controller: diffrax.AbstractStepSizeController
    if method.dt is None:
        rtol, atol = allowed
        tolerances = jnp.broadcast_to(atol, start[0].shape), method.rtol if job.probe else None
        cap = (model.period or np.inf) / _STEPS_IN_PERIOD / longest
        # The first step goes through the controller: diffrax checks its own with a host callback, which splits the loop.
        tried = jnp.minimum(jnp.minimum(step / longest, cap), 1.0)
        controller = stepping.WorstScenarioControl(rtol, tolerances, method.max_steps, status, cap, tried)
        solver, first = stepping.UnrolledRungeKutta(stepping.TSIT5), None
        if method.solver == "stiff":
            solver = Rodas4()
        elif job.long_steps:
            solver, controller = SwitchingRungeKutta(stepping.TSIT5), SwitchingControl(controller)
    else:
        controller, solver = diffrax.ConstantStepSize(), stepping.UnrolledRungeKutta(stepping.RK4)
        first = (1 + 1e-12) / jnp.maximum(jnp.ceil(longest / method.dt - 1e-9), 1.0)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        solver,
        0.0,
        1.0,
        first,
        start,
        stepsize_controller=stepping.PeakWatch(controller, observe) if job.watched else controller,
        saveat=diffrax.SaveAt(t1=True, controller_state=True),
        adjoint=diffrax.ForwardMode(),
        max_steps=method.max_steps if method.dt else 3 * method.max_steps + 100,
        throw=False,
    )
    control, peaks = solution.controller_state, None
    if job.watched:
        control, (*_, peak) = control
        peaks = Peak(
            jnp.where(jnp.broadcast_to(length > 0, peak.size.shape), peak.size, -jnp.inf),
            stretch.start + peak.time * length,
        )
    if isinstance(controller, SwitchingControl):
        control, _ = control
    if method.dt is None:
        status, step = control.status, jnp.where(longest > 0, control.step * longest, step)
    unfinished = (status == OK) & (solution.result != diffrax.RESULTS.successful)
    end = jax.tree.map(lambda saved: saved[0], solution.ys)
    return end, peaks, jnp.where(unfinished, stepping.TOO_MANY_STEPS, status), step
