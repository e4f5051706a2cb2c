"""The options of every command that fits a model."""

import dataclasses
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import menjax as mj
from menjax._errors import InputError
from menjax.cli import _options as options

if TYPE_CHECKING:
    from menjax import Cases, Fit, Model


@dataclasses.dataclass(frozen=True)
class Fitting:
    population: Annotated[
        float | None, Option(metavar="N", help="The number of people behind the counts, if the file does not say.")
    ] = None
    model: options.ModelOption = "belt"
    preset: options.Preset = None
    settings: options.Settings = None
    free: Annotated[
        list[str] | None,
        Option(metavar="NAME[=LOW:HIGH]", help="Estimate these, in place of the model's usual choice. Repeatable."),
    ] = None
    observe: Annotated[str | None, Option(metavar="NAME", help="The flow or compartment that the counts measure.")] = (
        None
    )
    likelihood: Annotated[str, Option(metavar="NAME", help="negative_binomial or poisson.")] = "negative_binomial"
    starts: Annotated[int, Option(help="How many starts to optimise from.")] = 32
    seed: Annotated[int, Option(help="For the starts and the draws.")] = 0
    solver: options.Solver = None
    dt: options.Step = None
    max_steps: options.MaxSteps = 500

    def fit(self, model: "Model", counts: "Cases") -> "Fit":
        from menjax.fitting._likelihood import OBSERVATION, OBSERVATION_PRIORS
        from menjax.fitting._setup import population_of, read_free

        population = population_of(counts, self.population)
        fixed, free = options.numbers(self.settings, "--set"), _free(self.free)
        if both := [name for name in free if name in fixed]:
            raise InputError(f"{both[0]!r} is in both --set and --free: keep it in one.")
        terms: dict[str, Any] = {name: fixed.pop(name) for name in OBSERVATION if name in fixed}
        terms |= {name: free.pop(name) or OBSERVATION_PRIORS[name] for name in OBSERVATION if name in free}
        p = model.parameters(self.preset, **fixed)
        if not free:
            free = {name: prior for name, prior in read_free(model, None, None).items() if name not in fixed}
        options.say(f"Fitting {model.name} to a population of {population:,.0f}...")
        passed = ("observe", "likelihood", "starts", "seed", "solver", "dt", "max_steps")
        terms |= {name: getattr(self, name) for name in passed}
        return mj.fit(model, counts, population=population, p=p, free=free, **terms)


def _free(texts: list[str] | None) -> dict[str, Any]:
    free: dict[str, Any] = {}
    for text in filter(None, ",".join(texts or []).split(",")):
        name, _, bounds = text.strip().partition("=")
        free[name] = (
            tuple(options.as_number(bound, f"--free {name}") for bound in bounds.split(":")) if bounds else None
        )
    return free
