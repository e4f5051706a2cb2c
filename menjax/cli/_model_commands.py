"""Commands that need only a model."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import menjax as mj
from menjax._errors import InputError, SolveError
from menjax._files import check_writable, csv_text, plain, write_files
from menjax.cli import _options as options

if TYPE_CHECKING:
    from menjax import Model, Parameters

OutFile = Annotated[Path | None, Option(metavar="FILE", help="Write to this file, not to stdout.")]


def load(model: str, preset: str | None, settings: list[str] | None) -> tuple["Model", "Parameters"]:
    from menjax._loading import load_model

    chosen = load_model(model)
    return chosen, chosen.parameters(preset, **options.numbers(settings, "--set"))


def models(
    model: Annotated[str | None, Argument(help="A built-in model, or path.py:name.")] = None,
    preset: options.Preset = None,
    settings: options.Settings = None,
) -> None:
    """List the models, or show one model's flows, parameters and presets."""
    from menjax._loading import BUILT_IN
    from menjax.report._text import aligned, model_text

    if model is None:
        print(aligned([(name, each.description) for name, each in BUILT_IN.items()]))
    else:
        print(model_text(*load(model, preset, settings)))


def simulate(
    model: options.ModelArgument,
    until: Annotated[float, Option(help="The last time, in the model's unit.")],
    every: Annotated[float | None, Option(help="The time between rows. By default 1, or less in a short run.")] = None,
    preset: options.Preset = None,
    settings: options.Settings = None,
    initial: options.Initial = None,
    solver: options.Solver = None,
    dt: options.Step = None,
    max_steps: options.MaxSteps = 100_000,
    out: OutFile = None,
) -> None:
    """Run a model, and print its trajectory as CSV."""
    chosen, p = load(model, preset, settings)
    start = options.numbers(initial, "--initial") or None
    run = mj.simulate(chosen, p, _times(until, every), initial=start, solver=solver, dt=dt, max_steps=max_steps)
    options.deliver(csv_text(run.to_frame().reset_index()), out)


def analyze(
    model: options.ModelArgument,
    preset: options.Preset = None,
    settings: options.Settings = None,
    as_json: options.Json = False,
) -> None:
    """Find R0, its sensitivity to each parameter, and the disease-free state."""
    from menjax.analysis._rates import time_treatment
    from menjax.report._text import aligned

    chosen, p = load(model, preset, settings)
    result: dict[str, Any] = {"r0": mj.r0(chosen, p), "r0_note": time_treatment(chosen)}
    result |= {"sensitivity": mj.sensitivity(chosen, p), "disease_free": {"state": mj.disease_free(chosen, p)}}
    if as_json:
        print(json.dumps(plain(result), indent=2))
    else:
        print(f"R0 {result['r0']:.6g} {result['r0_note']}\n\nElasticities of R0")
        print(aligned([(name, f"{value:+.4f}") for name, value in result["sensitivity"].items()], "  "))
        print(f"\nDisease-free {result['disease_free']['state']}")


def sweep(
    model: options.ModelArgument,
    vary: Annotated[list[str], Option(metavar="NAME=VALUES", help="a,b,c or low:high:count. Repeat for a grid.")],
    until: Annotated[float | None, Option(help="The last time, in the model's unit.")] = None,
    output: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Such as cases, I, peak_I, peak_time_I, trajectory_I or r0. Repeatable."),
    ] = None,
    every: Annotated[float | None, Option(help="The time between the points of a trajectory.")] = None,
    preset: options.Preset = None,
    settings: options.Settings = None,
    initial: options.Initial = None,
    solver: options.Solver = None,
    dt: options.Step = None,
    max_steps: options.MaxSteps = 20_000,
    out: Annotated[Path | None, Option(metavar="FILE", help="A .csv or .nc (NetCDF) file. By default stdout.")] = None,
) -> None:
    """Run a model over a grid of parameter values."""
    from menjax.analysis._sweep import as_table

    if out is not None:
        check_writable(out)
        if out.suffix.lower() not in (".csv", ".nc"):
            raise InputError(f"Cannot tell the format of {out}: end its name with .csv or .nc.")
    chosen, p = load(model, preset, settings)
    names = [name for text in output for name in text.split(",")] if output else None
    if until is None and names != ["r0"]:
        raise InputError("Say how long to run, as in --until 3650.")
    over_time = any(name.startswith(("trajectory_", "incidence_")) for name in names or [])
    result = mj.sweep(
        chosen,
        p,
        vary={
            name: options.number_list(text, f"--vary {name}") for name, text in options.pairs(vary, "--vary").items()
        },
        ts=None if until is None else _times(until, every if over_time else until),
        initial=options.numbers(initial, "--initial") or None,
        outputs=names,
        solver=solver,
        dt=dt,
        max_steps=max_steps,
    )
    if out is not None and out.suffix.lower() == ".nc":
        write_files({out: bytes(result.to_netcdf(engine="scipy"))})
        options.say(f"Wrote {out}")
    else:
        options.deliver(csv_text(as_table(result)), out)
    if result["status"].all():
        raise SolveError("Every scenario failed: run one with `menjax simulate` to see why.")


COMMANDS = (models, simulate, analyze, sweep)


def _times(until: float, every: float | None) -> Any:
    import numpy as np

    from menjax._simulate import MAX_TIMES

    until = mj.POSITIVE.check(until, "--until")
    usual = 10.0 ** np.floor(np.log10(until / 50)) if until < 50 else 10.0 ** max(np.ceil(np.log10(until)) - 5, 0)
    every = mj.POSITIVE.check(usual if every is None else every, "--every")
    if until / every >= MAX_TIMES:
        raise InputError(f"That is more than {MAX_TIMES:,} rows: raise --every.")
    return np.append(every * np.arange(max(np.ceil(until / every - 1e-9), 1)), until)
