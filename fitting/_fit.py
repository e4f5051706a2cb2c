"""`fit`: from counts to a calibrated model."""

import dataclasses
import warnings
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd

from menjax._batch import map_all
from menjax._errors import InputError, MenjaxWarning, check_names
from menjax._integrate import Method
from menjax._model import Model, Values
from menjax._priors import Prior, Transform
from menjax._progress import progress_bar
from menjax.fitting import _setup as setup
from menjax.fitting._checks import concerns
from menjax.fitting._derived import Reproduction
from menjax.fitting._draws import draw
from menjax.fitting._likelihood import LIKELIHOODS, simulate_counts
from menjax.fitting._optimise import Descend, Evaluate, default_optimizer
from menjax.fitting._problem import Inputs, Problem
from menjax.fitting._result import Fit, central_interval
from menjax.fitting._search import choose_starts, log_posterior, search
from menjax.surveillance._cases import Cases
from menjax.surveillance._read import read_cases


def fit(
    model: Model,
    cases: Cases | pd.DataFrame,
    *,
    population: float | None = None,
    p: Values | None = None,
    initial: Values | None = None,
    free: str | Iterable[str] | Mapping[str, Any] | None = None,
    observe: str | None = None,
    likelihood: str = "negative_binomial",
    reporting: Any = None,
    background: Any = None,
    dispersion: Any = None,
    optimizer: Any = None,
    starts: int = 32,
    max_iterations: int = 1000,
    draws: int = 1000,
    seed: int = 0,
    solver: str | None = None,
    rtol: float = 1e-6,
    dt: float | None = None,
    max_steps: int = 500,
    progress: bool | None = None,
) -> Fit:
    """Calibrate a model to counts: reported ~ likelihood(reporting x observed + background, dispersion).

    The model starts on the first day of the data. Missing periods are left out. The estimate is the posterior mode,
    on the scale where each prior is a standard normal. Whatever needs care is in `Fit.warnings`, and is warned of.

    Args:
        model: The model.
        cases: From `read_cases`, or a DataFrame that it can read.
        population: The number of people behind the counts. The initial state is scaled to it. By default that of
            the data's population column, if it has just one value.
        p: Values for the parameters that are not estimated.
        initial: The initial state, if not the model's own.
        free: The parameters and initial sizes (in people) to estimate: names, or a dict from name to a prior, to
            (lower, upper) or to None. None takes the model's prior, or else a wide one round the present value.
            By default, all that the model has priors for, except those that `p` sets.
        observe: A flow or total, counted over each period, or a compartment, counted at each period's end. By
            default "cases", or else "infections".
        likelihood: "negative_binomial" or "poisson".
        reporting: The share that is reported: a number, or a prior to estimate it. By default 1.
        background: Reported cases a period with other causes. By default estimated; 0 for a compartment.
        dispersion: k in variance = mean + mean^2 / k. By default estimated.
        optimizer: Any optax optimiser. By default L-BFGS.
        starts: How many starts to draw from the priors.
        max_iterations: For each start.
        draws: How many posterior draws to keep, for bands, intervals and plans.
        seed: For the starts, the draws and the band.
        solver, rtol, dt, max_steps: As in `simulate`.
        progress: Whether to show a bar. By default, in a terminal or a notebook.
    """
    cases = cases if isinstance(cases, Cases) else read_cases(cases)
    population = setup.population_of(cases, population)
    setup.check_series(cases, population)
    _check_count("starts", starts, 1, 10_000)
    _check_count("max_iterations", max_iterations, 1, 10**7)
    _check_count("draws", draws, 100, 100_000)
    _check_count("seed", seed, 0, 2**63 - 1)
    observe = observe or setup.default_cases(model)
    check_names("flow, total or compartment", [observe], [*model._countable, *model.compartments], "`observe`")
    check_names("likelihood", [likelihood], LIKELIHOODS)

    given = {"reporting": reporting, "background": background, "dispersion": dispersion}
    terms = setup.observation_terms(model, observe, likelihood, given)
    y0 = model.initial_state(p, initial)
    priors = setup.model_priors(model, p, y0, population, free)
    priors |= {name: term for name, term in terms.items() if isinstance(term, Prior)}
    if not priors:
        raise InputError("Everything is fixed, so there is nothing to estimate: name something in `free`.")
    method = Method(solver or model.solver, rtol, None, dt, max_steps)
    problem = Problem(model, method, tuple(priors), observe, likelihood, bool(abs(y0.total - 1) < 1e-6))
    inputs = Inputs(
        {name: value for name, value in {**model._resolve(p), **terms}.items() if name not in priors},
        Transform.of(priors.values()),
        None if initial is None else y0,
        np.float64(population),
        setup.clock_of(model, cases).times(setup.period_edges(cases.table)),
        cases.table["cases"].to_numpy(float),
    )
    descend = Descend(problem, optimizer or default_optimizer())
    with progress_bar("Fitting", 4, progress) as advance:
        result = _calibrate(descend, inputs, cases, priors, starts, max_iterations, draws, seed, advance)
    result = dataclasses.replace(result, warnings=(*result.warnings, *concerns(result, y0)))
    for message in result.warnings:
        warnings.warn(message, MenjaxWarning, stacklevel=2)
    return result


def _calibrate(
    descend: Descend,
    inputs: Inputs,
    cases: Cases,
    priors: dict[str, Prior],
    starts: int,
    max_iterations: int,
    draws: int,
    seed: int,
    advance: Any,
) -> Fit:
    problem, rng = descend.problem, np.random.default_rng(seed)
    evaluate, medians = Evaluate(problem), np.zeros((len(priors), 1))
    with ThreadPoolExecutor(1) as pool:  # compiling takes most of a first fit, so the kernels compile side by side
        compiled = pool.submit(map_all, descend, (inputs, 0), medians)
        first_points = choose_starts(evaluate, inputs, starts, rng)
        _reproduction(problem, inputs, medians)
        compiled.result()
    advance(1)
    found = search(descend, inputs, first_points, max_iterations)
    advance(1)
    failed_shares = []

    def density(z: np.ndarray) -> np.ndarray:
        values = log_posterior(evaluate, inputs, z)
        failed_shares.append(np.isnan(values).mean())
        return values

    sample = draw(density, found.modes, draws, int(np.clip(24_000 // len(inputs.counts), 100, 500)), rng)
    advance(1)
    best = found.modes[0]
    z = np.column_stack([best.z, sample.z])  # the estimate, then the draws
    runs = map_all(evaluate, inputs, z)
    r0s, elasticities = _reproduction(problem, inputs, z)
    values = pd.DataFrame(runs["values"].T, columns=list(problem.names))
    scale = dict.fromkeys(problem.model.compartments, problem.people_per_unit(inputs))
    values = values.assign(**{name: values[name] * people for name, people in scale.items()})
    # Several sets of counts for each draw, so that the band's edges are steady.
    means, dispersions = np.tile(runs["mean"][:, 1:], 4), np.tile(values["dispersion"][1:], 4)
    band = central_interval(simulate_counts(rng, problem.likelihood, means, dispersions), axis=1)
    advance(1)
    return Fit(
        model=problem.model,
        cases=cases,
        population=float(inputs.population),
        observe=problem.observe,
        likelihood=problem.likelihood,
        priors=priors,
        seed=int(seed),
        log_likelihood=float(runs["log_likelihood"][0]),
        converged=found.converged,
        fitted=cases.table[["start", "end", "cases"]].assign(mean=runs["mean"][:, 0], lower=band[0], upper=band[1]),
        warnings=(),
        _method=problem.method,
        _people_per_unit=float(problem.people_per_unit(inputs)),
        _values=values,
        _r0s=r0s,
        _elasticities=pd.DataFrame(
            np.column_stack([elasticities[:, 0], *central_interval(elasticities[:, 1:], axis=1)]),
            list(problem.model.declared),
            ["estimate", "lower", "upper"],
        ),
        _mode=best.z,
        _covariance=best.covariance,
        _losses=found.losses,
        _diagnostics={
            "memory": sample.memory,
            "failed_share": float(np.mean(failed_shares[-10:])),
            "final_size": float(runs["final_size"][0]),
        },
    )


def _reproduction(problem: Problem, inputs: Inputs, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if any(route.infection for route in problem.model.routes.values()):
        return map_all(Reproduction(problem), inputs, z)
    return np.full(z.shape[1], np.nan), np.full((len(problem.model.declared), z.shape[1]), np.nan)


def _check_count(name: str, value: Any, lowest: int, highest: int) -> None:
    if not isinstance(value, int | np.integer) or not lowest <= value <= highest:
        raise InputError(f"`{name}` must be a whole number from {lowest:,} to {highest:,}, not {value!r}.")
