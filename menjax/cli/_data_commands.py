"""Commands that start from a file of cases."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import menjax as mj
from menjax._errors import InputError
from menjax._files import check_writable, csv_text, write_files
from menjax.cli import _options as options
from menjax.cli._options import say

if TYPE_CHECKING:
    from menjax import Cases, Fit, Plan

Population = Annotated[float | None, Option(metavar="N", help="The number of people behind the counts.")]
Free = Annotated[
    list[str] | None,
    Option(metavar="NAME[=LOW:HIGH]", help="Estimate these, in place of the model's usual choice. Repeatable."),
]
Observe = Annotated[str | None, Option(metavar="NAME", help="The flow or compartment that the counts measure.")]
Likelihood = Annotated[str, Option(metavar="NAME", help="negative_binomial or poisson.")]
Starts = Annotated[int, Option(help="How many starts to optimise from.")]
Seed = Annotated[int, Option(help="For the starts and the draws.")]
Coverage = Annotated[str, Option(metavar="LIST", help="Shares of the whole population given a dose.")]
Start = Annotated[str | None, Option(metavar="DATE,DATE", help="Campaign dates. By default several up to the peak.")]
Until = Annotated[str | None, Option(metavar="DATE", help="The last day counted. By default the last of the data.")]
Delay = Annotated[float, Option(metavar="DAYS", help="From a dose to protection.")]

_COVERAGES = "0,0.2,0.4,0.6,0.8,0.95"
_RESULTS = Path("results")
_LABEL = "SIMULATED.txt"


def run(
    file: Annotated[Path | None, Argument(help="Counts by period. Without it, a simulated example.")] = None,
    population: Population = None,
    out: options.OutFolder = _RESULTS,
    coverage: Coverage = _COVERAGES,
    start: Start = None,
    until: Until = None,
    delay: Delay = 10,
    model: options.ModelOption = "belt",
    preset: options.Preset = None,
    settings: options.Settings = None,
    free: Free = None,
    observe: Observe = None,
    likelihood: Likelihood = "negative_binomial",
    starts: Starts = 32,
    seed: Seed = 0,
    solver: options.Solver = None,
    dt: options.Step = None,
    max_steps: options.MaxSteps = 500,
    time: options.Time = None,
    cases: options.Counts = None,
    group: options.Group = None,
    where: options.Where = None,
    from_: options.From = None,
    to: options.To = None,
) -> None:
    """Fit a model, compare vaccination campaigns and write one report."""
    given = dict(locals())
    from menjax._loading import load_model
    from menjax.planning._campaign import check_vaccinable
    from menjax.planning._plan import read_campaigns

    check_writable(out, folder=True)
    if file is None:
        say("No file was given, so this run uses a simulated example.")
        given["population"] = mj.data.EXAMPLE_POPULATION if population is None else population
    counts, chosen, campaigns = _read(given), load_model(model), _campaigns(given)
    check_vaccinable(chosen)
    read_campaigns(**campaigns, periods=counts.table)
    fitted = _fit(chosen, counts, given)
    say("Comparing campaigns...")
    try:
        planned = mj.plan(fitted, **campaigns)
    except mj.MenjaxError:
        _write(out, fitted, None)  # the fit is worth keeping
        raise
    _write(out, fitted, planned)


def fit(
    file: Annotated[Path, Argument(help="Counts by period.")],
    population: Population = None,
    out: options.OutFolder = _RESULTS,
    model: options.ModelOption = "belt",
    preset: options.Preset = None,
    settings: options.Settings = None,
    free: Free = None,
    observe: Observe = None,
    likelihood: Likelihood = "negative_binomial",
    starts: Starts = 32,
    seed: Seed = 0,
    solver: options.Solver = None,
    dt: options.Step = None,
    max_steps: options.MaxSteps = 500,
    time: options.Time = None,
    cases: options.Counts = None,
    group: options.Group = None,
    where: options.Where = None,
    from_: options.From = None,
    to: options.To = None,
) -> None:
    """Calibrate a model to a file of cases."""
    given = dict(locals())
    from menjax._loading import load_model

    check_writable(out, folder=True)
    counts = _read(given)
    _write(out, _fit(load_model(model), counts, given), None)


def plan(
    fit_dir: Annotated[Path, Argument(help="The --out folder of `menjax fit`.")],
    out: Annotated[Path | None, Option(metavar="DIR", help="The folder for the results. By default FIT_DIR.")] = None,
    coverage: Coverage = _COVERAGES,
    start: Start = None,
    until: Until = None,
    delay: Delay = 10,
    model: Annotated[str | None, Option("--model", metavar="MODEL", help="The fit's model, if it has moved.")] = None,
    settings: options.Settings = None,
) -> None:
    """Compare a campaign's coverages and dates, from a fit."""
    given = dict(locals())
    from menjax._loading import load_model

    out = out or (fit_dir if fit_dir.is_dir() else fit_dir.parent)
    check_writable(out, folder=True)
    fitted = mj.load_fit(fit_dir, load_model(model) if model else None)
    for message in fitted.warnings:
        say(f"Warning: {message}")
    _write(out, fitted, mj.plan(fitted, **_campaigns(given), p=options.numbers(settings, "--set")))


COMMANDS = (run, fit, plan)


def _read(given: dict[str, Any]) -> "Cases":
    counts = mj.read_cases(
        given["file"] or mj.data.EXAMPLE_FILE,
        **{name: given[name] for name in ("time", "cases", "group")},
        where=options.pairs(given["where"], "--where"),
        start=given["from_"],
        end=given["to"],
    )
    for note in counts.notes:
        say(note)
    return counts


def _campaigns(given: dict[str, Any]) -> dict[str, Any]:
    return {
        "coverage": options.number_list(given["coverage"], "--coverage"),
        "start": None if given["start"] is None else given["start"].split(","),
        "until": given["until"],
        "delay": given["delay"],
    }


def _fit(model: "mj.Model", counts: "Cases", given: dict[str, Any]) -> "Fit":
    from menjax.fitting._likelihood import OBSERVATION, OBSERVATION_PRIORS
    from menjax.fitting._setup import read_free

    if given["population"] is None:
        raise InputError("Give the number of people behind these counts, as in --population 250000.")
    fixed, free = options.numbers(given["settings"], "--set"), _free(given["free"])
    if both := [name for name in free if name in fixed]:
        raise InputError(f"{both[0]!r} is in both --set and --free: keep it in one.")
    terms: dict[str, Any] = {name: fixed.pop(name) for name in OBSERVATION if name in fixed}
    terms |= {name: free.pop(name) or OBSERVATION_PRIORS[name] for name in OBSERVATION if name in free}
    p = model.parameters(given["preset"], **fixed)
    if not free:
        free = {name: prior for name, prior in read_free(model, None, None).items() if name not in fixed}
    say(f"Fitting {model.name}...")
    passed = ("population", "observe", "likelihood", "starts", "seed", "solver", "dt", "max_steps")
    return mj.fit(model, counts, p=p, free=free, **terms, **{name: given[name] for name in passed})


def _free(texts: list[str] | None) -> dict[str, Any]:
    free: dict[str, Any] = {}
    for text in filter(None, ",".join(texts or []).split(",")):
        name, _, bounds = text.strip().partition("=")
        free[name] = (
            tuple(options.as_number(bound, f"--free {name}") for bound in bounds.split(":")) if bounds else None
        )
    return free


def _write(out: Path, fitted: "Fit", planned: "Plan | None") -> None:
    from menjax.fitting._storage import fit_json
    from menjax.report._page import report_html
    from menjax.report._words import findings

    files = {
        "report.html": report_html(planned or fitted),
        "fit.json": fit_json(fitted),
        "fitted.csv": csv_text(fitted.fitted),
    }
    if planned is not None:
        files["scenarios.csv"] = csv_text(planned.scenarios)
    elif (out / "scenarios.csv").exists():
        say(f"Warning: {out / 'scenarios.csv'} is from an earlier fit. Renew it with `menjax plan {out}`.")
    if fitted.cases.simulated:
        files[_LABEL] = "The results in this folder come from simulated data. They describe no real place.\n"
    write_files({out / name: content for name, content in files.items()})
    if not fitted.cases.simulated:
        (out / _LABEL).unlink(missing_ok=True)
    print("\n".join(findings(fitted, planned)))
    say(f"Wrote {', '.join(files)} in {out}")
