"""Which values drive the cases that a scenario averts."""

import dataclasses

import numpy as np
import pandas as pd

from menjax.planning._scenarios import Scenarios

_LOWER, _DRAWS = 0.9, 4


def drivers(scenarios: Scenarios, name: str, averted: np.ndarray) -> pd.DataFrame:
    """A row for each parameter that matters, the strongest of each `kind` first.

    For an "uncertain" one, `effect` is its rank correlation with cases averted over the draws. For an "assumed" one,
    it is the share by which they change when it is a tenth lower.
    """
    setting = scenarios.setting
    base = setting.fit._base if setting.fit else setting.model
    names = [each for each in (base._strata.base if base._strata else base).declared if each in setting.parameters]
    uncertain = [each for each in names if np.ptp(setting.parameters[each]) > 0]
    assumed = [each for each in names if each not in (*uncertain, *base._in_start) and _can_lower(scenarios, each)]
    ranks = pd.DataFrame({each: setting.parameters[each] for each in uncertain}).rank()
    varied = np.ptp(averted) > 0 and len(averted) >= 10
    effects = {
        "assumed": pd.Series(_changes(scenarios, name, assumed), assumed, dtype=float),
        "uncertain": ranks.corrwith(pd.Series(averted).rank()) if varied else pd.Series(dtype=float),
    }
    tables = [
        effect[effect.abs() >= 0.001].sort_values(key=abs, ascending=False).to_frame("effect").assign(kind=kind)
        for kind, effect in effects.items()
    ]
    return pd.concat(tables).rename_axis("parameter").reset_index().assign(scenario=name)


def _can_lower(scenarios: Scenarios, name: str) -> bool:
    value = scenarios.setting.parameters[name][0]
    return bool(value > 0 and scenarios.setting.model._domain(name).contains(_LOWER * value))


def _changes(scenarios: Scenarios, name: str, assumed: list[str]) -> np.ndarray:
    few, copies = scenarios.setting.some(_DRAWS), len(assumed) + 1
    lowered = np.repeat(np.arange(copies), few.draws)
    parameters = {key: np.tile(values, copies) for key, values in few.parameters.items()}
    parameters |= {key: parameters[key] * np.where(lowered == i, _LOWER, 1.0) for i, key in enumerate(assumed, 1)}
    arrays = {key: np.tile(getattr(few, key), copies) for key in ("initial", "reporting", "background")}
    setting = dataclasses.replace(few, parameters=parameters, **arrays)
    runs = scenarios.run(name, setting=setting).runs
    averted = scenarios.totals(runs.baseline - runs.full, setting)["cases"].reshape(copies, -1).mean(1)
    return averted[1:] / averted[0] - 1 if abs(averted[0]) > 1e-9 else np.zeros(len(assumed))
