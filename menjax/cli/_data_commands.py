"""Commands that start from a file of cases."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import menjax as mj
from menjax._files import check_writable, csv_text
from menjax.cli import _options as options
from menjax.cli._fitting import RESULTS, BesideFit, FitFolder, Fitting, MovedModel, open_fit, write_results
from menjax.cli._options import say
from menjax.cli._reading import File, Reading, read

if TYPE_CHECKING:
    from menjax import Fit, Plan

_FROM_A_FIT = ("scenarios.csv", "posterior.nc", "varying.csv", "streams.csv", "profile.csv", "profile.png")


@dataclasses.dataclass(frozen=True)
class Campaigns:
    coverage: Annotated[str, Option(metavar="LIST", help="Shares of the whole population given a dose.")] = (
        "0,0.2,0.4,0.6,0.8,0.95"
    )
    start: Annotated[
        str | None, Option(metavar="DATE,DATE", help="Campaign dates. By default several up to the peak.")
    ] = None
    until: Annotated[
        str | None, Option(metavar="DATE", help="The last day counted. By default the last of the data.")
    ] = None
    delay: Annotated[float, Option(metavar="DAYS", help="From a dose to protection.")] = 10

    def arguments(self) -> dict[str, Any]:
        return dataclasses.asdict(self) | {
            "coverage": options.number_list(self.coverage, "--coverage"),
            "start": None if self.start is None else self.start.split(","),
        }


@options.with_groups
def run(
    file: Annotated[Path | None, Argument(help="Cases, as for `read`. Without it, a simulated example.")] = None,
    out: options.OutFolder = RESULTS,
    *,
    fitting: Fitting,
    campaigns: Campaigns,
    reading: Reading,
) -> None:
    """Fit a model, compare vaccination campaigns and write one report."""
    from menjax._loading import load_model
    from menjax._programme import check_vaccinable
    from menjax.fitting._setup import check_one_series
    from menjax.planning._plan import read_campaigns

    check_writable(out, folder=True)
    if file is None:
        say("No file was given, so this run uses a simulated example.")
        if fitting.population is None:
            fitting = dataclasses.replace(fitting, population=mj.data.EXAMPLE_POPULATION)
    counts, model = reading.read(file or mj.data.EXAMPLE_FILE), load_model(fitting.model)
    check_vaccinable(model)
    check_one_series(counts)
    read_campaigns(**campaigns.arguments(), periods=counts.table)
    fitted = fitting.fit(model, counts)
    say("Comparing campaigns...")
    try:
        planned = mj.plan(fitted, **campaigns.arguments())
    except mj.MenjaxError:
        _write(out, fitted, None)  # the fit is worth keeping
        raise
    _write(out, fitted, planned)


@options.with_groups
def fit(file: File, out: options.OutFolder = RESULTS, *, fitting: Fitting, reading: Reading) -> None:
    """Calibrate a model to a file of cases."""
    from menjax._loading import load_model

    check_writable(out, folder=True)
    counts = reading.read(file)
    _write(out, fitting.fit(load_model(fitting.model), counts), None)


@options.with_groups
def plan(
    fit_dir: FitFolder,
    out: BesideFit = None,
    *,
    campaigns: Campaigns,
    model: MovedModel = None,
    settings: options.Settings = None,
) -> None:
    """Compare a campaign's coverages and dates, from a fit."""

    fitted, out = open_fit(fit_dir, model, out)
    for message in fitted.warnings:
        say(f"Warning: {message}")
    _write(out, fitted, mj.plan(fitted, **campaigns.arguments(), p=options.numbers(settings, "--set")))


COMMANDS = (run, read, fit, plan)


def _write(out: Path, fitted: "Fit", planned: "Plan | None") -> None:
    import pandas as pd

    from menjax.fitting._storage import fit_json
    from menjax.report._page import report_html
    from menjax.report._words import findings

    files: dict[str, str | bytes] = {
        "report.html": report_html(planned or fitted),
        "fit.json": fit_json(fitted),
        "fitted.csv": csv_text(fitted.fitted),
    }
    if fitted.chain_diagnostics is not None:
        files["posterior.nc"] = bytes(fitted.to_arviz().to_netcdf(engine="h5netcdf"))
    if fitted._history.terms:
        files["varying.csv"] = csv_text(fitted.variation())
    if fitted.streams:
        files["streams.csv"] = csv_text(pd.concat(table.assign(stream=name) for name, table in fitted.streams.items()))
    if planned is not None:
        files["scenarios.csv"] = csv_text(planned.scenarios)
    renewed = not (out / "fit.json").is_file() or (out / "fit.json").read_bytes() != str(files["fit.json"]).encode()
    write_results(out, files, fitted.cases)
    if renewed and (stale := [name for name in _FROM_A_FIT if name not in files and (out / name).exists()]):
        say(f"Warning: left from an earlier fit in {out}: {', '.join(stale)}. Renew or delete them.")
    print("\n".join(findings(fitted, planned)))
