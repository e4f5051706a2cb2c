"""Models and results as plain text, for a terminal."""

from collections.abc import Sequence

from menjax._model import Model
from menjax._parameters import Parameters


def aligned(rows: Sequence[Sequence[str]], indent: str = "") -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(indent + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def model_text(model: Model, p: Parameters) -> str:
    start = model.initial_state(p)
    sections = {
        "Compartments, with their starting sizes": [
            (name, f"{size:.6g}", "infected" if name in model.infected else "", model.meanings.get(name, ""))
            for name, size in start.items()
        ],
        "Flows": [
            (name, f"{route.source or '(in)'} -> {route.target or '(out)'}", "new infection" if route.infection else "")
            for name, route in model.routes.items()
        ],
        "Totals": [(name, " + ".join(members)) for name, members in model.totals.items()],
        "Parameters": [
            (name, f"{p[name]:.6g}", each.unit, str(each.domain), each.meaning) for name, each in model.declared.items()
        ],
        "Presets": [
            (name, ", ".join(f"{key}={value:.6g}" for key, value in values.items()) or "the defaults")
            for name, values in model.presets.items()
        ],
    }
    heading = [f"{model.name}: {model.description}".rstrip(": "), model.source, f"Time is in {model.time_unit}s."]
    parts = [f"{title}\n{aligned(rows, '  ')}" for title, rows in sections.items() if rows]  # type: ignore[arg-type]
    return "\n\n".join(["\n".join(filter(None, heading)), *parts])
