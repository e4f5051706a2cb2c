"""`fit`: from counts to a calibrated model."""

import dataclasses
import warnings
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd

from menjax._batch import map_all
from menjax._errors import InputError, MenjaxWarning, check_count, check_names
from menjax._model import Model, Values
from menjax._progress import progress_bar
from menjax.analysis._reproduction import has_r0
from menjax.fitting._checks import concerns, concerns_in_advance
from menjax.fitting._derived import Reproduction
from menjax.fitting._draws import draw
from menjax.fitting._likelihood import simulate_counts
from menjax.fitting._nuts import draw_by_nuts
from menjax.fitting._optimise import Descend, Evaluate, default_optimizer
from menjax.fitting._problem import Inputs, Problem
from menjax.fitting._result import Fit, central_interval
from menjax.fitting._search import Search, choose_starts, log_posterior, search
from menjax.fitting._setup import Task, prepare
from menjax.fitting._survey import Survey
from menjax.surveillance._cases import Cases


def fit(
    model: Model,
    cases: Cases | pd.DataFrame,
    *,
    population: float | None = None,
    p: Values | None = None,
    initial: Values | None = None,
    free: str | Iterable[str] | Mapping[str, Any] | None = None,
    surveys: Survey | Iterable[Survey] = (),
    observe: str | None = None,
    likelihood: str = "negative_binomial",
    reporting: Any = None,
    background: Any = None,
    dispersion: Any = None,
    optimizer: Any = None,
    starts: int = 32,
    max_iterations: int = 1000,
    warm_start: Fit | None = None,
    method: str = "smc",
    draws: int = 1000,
    chains: int = 4,
    warmup: int = 400,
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
        surveys: Carriage surveys within the span of the data, each a binomial count of the infected.
        observe: A flow or total, counted over each period, or a compartment, counted at each period's end. By
            default "cases", or else "infections".
        likelihood: "negative_binomial" or "poisson".
        reporting: The share that is reported: a number, or a prior to estimate it. By default 1.
        background: Reported cases a period with other causes. By default estimated; 0 for a compartment.
        dispersion: k in variance = mean + mean^2 / k. By default estimated.
        optimizer: Any optax optimiser. By default L-BFGS.
        starts: How many starts to draw from the priors.
        max_iterations: For each start.
        warm_start: An earlier fit with the same priors, whose estimate becomes the first start.
        method: How to draw from the posterior: "smc", or "nuts", which is slower and has the usual diagnostics.
        draws: How many posterior draws to keep, for bands, intervals and plans. With "nuts", from each chain.
        chains, warmup: For "nuts": how many chains, and how many steps each spends tuning itself.
        seed: For the starts, the draws and the band.
        solver, rtol, dt, max_steps: As in `simulate`.
        progress: Whether to show a bar. By default, in a terminal or a notebook.
    """
    check_count("starts", starts, 1, 10_000)
    check_count("max_iterations", max_iterations, 1, 10**7)
    check_count("draws", draws, 100, 100_000)
    check_count("seed", seed, 0, 2**63 - 1)
    check_count("chains", chains, 2, 64)
    check_count("warmup", warmup, 50, 100_000)
    check_names("method", [method], ["smc", "nuts"])
    task = prepare(
        model,
        cases,
        population=population,
        p=p,
        initial=initial,
        free=free,
        surveys=surveys,
        observe=observe,
        likelihood=likelihood,
        reporting=reporting,
        background=background,
        dispersion=dispersion,
        solver=solver,
        rtol=rtol,
        dt=dt,
        max_steps=max_steps,
    )
    early = _warn(concerns_in_advance(task))
    rng, known = np.random.default_rng(seed), _earlier_optimum(task, warm_start)
    with progress_bar("Fitting", 3, progress) as advance:
        found = _optimise(
            task, Descend(task.problem, optimizer or default_optimizer()), starts, known, max_iterations, rng
        )
        advance(1)
        z, diagnostics = _draw_by_smc(task, found, draws, rng)
        if method == "nuts":
            z, diagnostics = draw_by_nuts(task, z, chains, warmup, rng)
        advance(1)
        result = _result(task, found, z, diagnostics, seed, rng)
        advance(1)
    return dataclasses.replace(result, warnings=early + _warn(concerns(result, model.initial_state(p, initial))))


def _warn(concerns: Iterable[str]) -> tuple[str, ...]:
    messages = tuple(concerns)
    for message in messages:
        warnings.warn(message, MenjaxWarning, stacklevel=3)
    return messages


def _earlier_optimum(task: Task, earlier: Fit | None) -> np.ndarray:
    if earlier is None:
        return np.zeros((len(task.priors), 0))
    if list(earlier.priors.items()) != list(task.priors.items()):
        raise InputError("A warm start needs a fit that estimated the same values with the same priors: leave it out.")
    return earlier._mode[:, None]


def _optimise(
    task: Task, descend: Descend, starts: int, known: np.ndarray, max_iterations: int, rng: np.random.Generator
) -> Search:
    medians = np.zeros((len(task.priors), 1))
    with ThreadPoolExecutor(1) as pool:  # compiling takes most of a first fit, so the kernels compile side by side
        compiled = pool.submit(map_all, descend, (task.inputs, 0), medians)
        drawn = choose_starts(Evaluate(task.problem), task.inputs, starts, rng)
        _reproduction(task.problem, task.inputs, medians)
        compiled.result()
    return search(descend, task.inputs, np.hstack([known, drawn])[:, :starts], max_iterations)


def _draw_by_smc(task: Task, found: Search, draws: int, rng: np.random.Generator) -> tuple[np.ndarray, dict[str, Any]]:
    failed_shares = []

    def density(z: np.ndarray) -> np.ndarray:
        values = log_posterior(Evaluate(task.problem), task.inputs, z)
        failed_shares.append(np.isnan(values).mean())
        return values

    sample = draw(density, found.modes, draws, int(np.clip(24_000 // len(task.inputs.counts), 100, 500)), rng)
    return sample.z, {"method": "smc", "memory": sample.memory, "failed_share": float(np.mean(failed_shares[-10:]))}


def _result(
    task: Task, found: Search, drawn: np.ndarray, diagnostics: dict[str, Any], seed: int, rng: np.random.Generator
) -> Fit:
    (problem, inputs, priors, cases, surveys), best = task, found.modes[0]
    z = np.column_stack([best.z, drawn])  # the estimate, then the draws
    runs = map_all(Evaluate(problem), inputs, z)
    r0s, elasticities = _reproduction(problem, inputs, z)
    values = pd.DataFrame(runs["values"].T, columns=list(problem.names))
    scale = dict.fromkeys(problem.model.compartments, problem.people_per_unit(inputs))
    values = values.assign(**{name: values[name] * people for name, people in scale.items()})
    # Several sets of counts for each draw, so that the band's edges are steady.
    means, dispersions = np.tile(runs["mean"][:, 1:], 4), np.tile(values["dispersion"][1:], 4)
    band = central_interval(simulate_counts(rng, problem.likelihood, means, dispersions), axis=1)
    return Fit(
        model=problem.model,
        cases=cases,
        surveys=surveys,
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
        _diagnostics=diagnostics
        | {"final_size": float(runs["final_size"][0]), "surveyed": runs["surveyed"][:, 0].tolist()},
        _given_initial=inputs.initial,
    )


def _reproduction(problem: Problem, inputs: Inputs, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if has_r0(problem.model):
        return map_all(Reproduction(problem), inputs, z)
    return np.full(z.shape[1], np.nan), np.full((len(problem.model.declared), z.shape[1]), np.nan)
