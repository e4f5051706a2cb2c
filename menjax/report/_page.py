"""The report: one HTML file that needs nothing else."""

import base64
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from menjax._errors import InputError
from menjax._files import write_files
from menjax._runtime import __version__
from menjax.fitting._districts import DistrictFits
from menjax.fitting._result import Fit
from menjax.planning._plan import Plan
from menjax.planning._scenario_file import Answer
from menjax.report import _decision_figures as plot
from menjax.report import _decision_words as decision_words
from menjax.report import _figures as figures
from menjax.report import _style as style
from menjax.report import _words as words
from menjax.report._check_figures import checks_figure


def write_report(result: Fit | DistrictFits | Plan | Answer | Sequence[Answer], path: str | os.PathLike[str]) -> None:
    """Write the report of a fit, of districts, of a plan, or of what `impact`, `allocate` and `control` found."""
    if isinstance(result, Fit | Plan):
        page = report_html(result)
    elif isinstance(result, DistrictFits):
        page = districts_html(result)
    else:
        page = decision_html(result if isinstance(result, Sequence) else [result])
    write_files({Path(path): page})


def report_html(result: Fit | Plan) -> str:
    fit, plan = (result.fit, result) if isinstance(result, Plan) else (result, None)
    has_r0, simulated = np.isfinite(fit.r0), style.simulated_label(fit.cases)
    fixed = {name: value for name, value in fit._values.iloc[0].items() if name not in fit.priors}
    return render(
        "report.html.jinja",
        fit=fit,
        plan=plan,
        findings=list(words.findings(fit, plan)),
        warnings=[*fit.cases.warnings, *fit.warnings, *(plan.warnings if plan else ())],
        assumptions=list(words.assumptions(fit, plan)),
        estimated=list(_estimated_rows(fit)),
        fixed={
            name: value
            for name, value in (fixed | (plan._changed if plan else {})).items()
            if name in fit.model.declared
        },
        fit_figure=embedded(figures.fit_figure(fit)),
        streams_figure=embedded(figures.streams_figure(fit)) if fit.streams else None,
        variation_figure=embedded(figures.variation_figure(fit)) if fit._history.terms else None,
        checks_figure=embedded(checks_figure(fit)),
        r0_figure=embedded(figures.elasticity_figure(fit._elasticities, "R0", simulated)) if has_r0 else None,
        plan_figure=embedded(figures.averted_figure(plan)) if plan else None,
    )


def districts_html(fits: DistrictFits) -> str:
    figure, warnings = embedded(figures.districts_figure(fits)), [*fits.cases.warnings, *fits.warnings]
    return render("districts.html.jinja", fits=fits, figure=figure, warnings=warnings)


def decision_html(answers: Sequence[Answer]) -> str:
    if not answers or not all(isinstance(each, Answer) and each.fit is answers[0].fit for each in answers):
        raise InputError("A report is of a fit, a plan, or answers of `impact`, `allocate` and `control` on one fit.")
    fit, drawn = answers[0].fit, {"Impact": plot.impact, "Allocation": plot.allocation, "Controls": plot.controls}
    kinds: list[Any] = [(type(each).__name__, each) for each in answers]

    def gathered(earlier: Iterable[str], texts: Callable[[Answer], Iterable[str]]) -> list[str]:
        return list(dict.fromkeys([*earlier, *(text for each in answers for text in texts(each))]))

    return render(
        "decision.html.jinja",
        fit=fit,
        answers=[(kind, each, embedded(drawn[kind](each))) for kind, each in kinds],  # type: ignore[operator]
        findings=gathered((), decision_words.findings),
        warnings=gathered((*fit.cases.warnings, *fit.warnings) if fit else (), lambda each: each.warnings),
        assumptions=gathered(words.assumptions(fit, None) if fit else (), decision_words.assumptions),
        measures=decision_words.MEASURES,
        fit_figure=fit and embedded(figures.fit_figure(fit)),
    )


def render(template: str, **context: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("menjax.report", "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {name: getattr(style, name) for name in ("number", "count", "percent", "day")}
    environment.filters |= {"amount": decision_words.amount, "describe": decision_words.describe}
    return environment.get_template(template).render(version=__version__, **context)


def embedded(figure: Figure) -> str:
    return f"data:image/svg+xml;base64,{base64.b64encode(style.image(figure, 'svg')).decode()}"


def _estimated_rows(fit: Fit) -> Any:
    lowest, highest = fit._transformed(*(np.full(len(fit.priors), z) for z in (-1.96, 1.96)))
    for (name, row), *prior in zip(fit.summary().iterrows(), lowest, highest, strict=True):
        verdict = "on a bound" if row["on_bound"] else "rests on its prior" if row["on_prior"] else ""
        labels = {"name": name, "meaning": fit._declared(str(name)).meaning, "is_main": name in fit._main}
        yield {**row, **labels, "prior": prior, "verdict": verdict}
