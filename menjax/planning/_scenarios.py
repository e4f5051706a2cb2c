"""Running several scenarios through one model that holds all their interventions, each switched on or off."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from menjax._dosing import DOSES
from menjax._errors import InputError
from menjax._interventions import Campaign, Change, Intervention, Reactive, Vaccine
from menjax._programme import FOREVER
from menjax.planning._counterfactual import Runs, run_beside_baseline
from menjax.planning._setting import Setting
from menjax.planning._thresholds import concerns_of_size, reached

_WEEKLY_YEARS = 3


class _Trigger(NamedTuple):
    reactive: Reactive
    start: str  # the parameter to set
    place: int | None


class Outcome(NamedTuple):
    runs: Runs
    starts: dict[tuple[int, str], np.ndarray]  # of each reactive campaign and place, by draw; NaN if never


class Scenarios:
    def __init__(
        self, setting: Setting, scenarios: Mapping[str, tuple[Intervention, ...]], baseline: tuple[Intervention, ...]
    ) -> None:
        if any(isinstance(each, Reactive) for each in baseline):
            raise InputError("The baseline cannot hold a reactive campaign: make that a scenario of its own.")
        self.setting, self.scenarios, self.baseline = setting, scenarios, baseline
        self._programme = setting.programme()
        self._triggers: dict[str, list[_Trigger]] = {name: [] for name in scenarios}
        for each in baseline:
            self._programme.add(each)
        self._roles = {name: self._add(name, listed) for name, listed in scenarios.items()}
        self.model = self._programme.build()
        self._check()

        strata, self.places = setting.model._strata, self._places()
        self.outcomes = {"cases": setting.cases}
        self.outcomes |= {name: name for name in ("deaths", "disabilities") if name in setting.model._countable}
        self.outcomes["doses"] = DOSES
        by_place = strata.names(setting.cases) if strata and self.places and any(self._triggers.values()) else ()
        self.counted = (*self.outcomes.values(), *by_place)
        length = (setting.until - setting.start) / setting.day
        self.weekly = any(self._triggers.values()) or length <= 366 * _WEEKLY_YEARS
        step = (7 if self.weekly else 365.25) * setting.day
        self.edges = setting.start + step * np.arange(int((setting.until - setting.start) / step + 1e-9) + 1)
        ends = [setting.since, setting.until]
        self.ts = np.union1d(
            self.edges[np.abs(self.edges[:, None] - ends).min(1) > 1e-6 * step], [setting.start, *ends]
        )

    def run(self, name: str, later: float = 0.0, setting: Setting | None = None) -> Outcome:
        """One scenario, with its campaigns `later` days later, on the draws of `setting` if not the usual ones."""
        setting, triggers = setting or self.setting, self._triggers[name]
        values = {key: np.full(setting.draws, float(each.default)) for key, each in self._programme.parameters.items()}
        values |= setting.parameters
        for key, role in self._roles[name].items():
            values[key] = values[key] + (later * setting.day if role == "start" else 0.0)
        # Until a campaign starts it changes nothing, so each pass settles at least the next one to be set off.
        for _ in range(len(triggers) + 1):
            runs = self._run(name, values, setting)
            starts = {each.start: self._start(each, runs.full, later, setting) for each in triggers}
            if all(np.array_equal(values[key], times) for key, times in starts.items()):
                break
            values |= starts
        order = list(dict.fromkeys(each.reactive for each in triggers))
        labels = [(order.index(t.reactive), "" if t.place is None else self.places[t.place]) for t in triggers]
        found = (np.where(values[each.start] < setting.until, values[each.start], np.nan) for each in triggers)
        return Outcome(runs, dict(zip(labels, found, strict=True)))

    def totals(self, counts: np.ndarray, setting: Setting | None = None) -> dict[str, np.ndarray]:
        """Each outcome from `since` to `until`, in people and as reported. Cases leave out the background."""
        setting = setting or self.setting
        sums = setting.people_per_unit * counts[self.ts[:-1] >= setting.since].sum(0)
        return {name: sums[i] * (1.0 if name == "doses" else setting.reporting) for i, name in enumerate(self.outcomes)}

    def reported(self, counts: np.ndarray, setting: Setting | None = None, place: int | None = None) -> np.ndarray:
        """Cases in each whole week or year, with the background."""
        setting = setting or self.setting
        row, share = (
            (0, 1.0) if place is None else (len(self.outcomes) + place, setting.people[place] / setting.people.sum())
        )
        running = np.cumsum(np.pad(counts[:, row], ((1, 0), (0, 0))), 0)[
            np.abs(self.ts[:, None] - self.edges).argmin(0)
        ]
        background = share * np.outer(np.diff(self.edges), setting.background)
        return setting.people_per_unit * setting.reporting * np.diff(running, axis=0) + background

    def has_campaigns(self, name: str) -> bool:
        return "start" in self._roles[name].values()

    def concerns(self) -> Iterator[str]:
        setting, time = self.setting, self._programme.time
        everything = [*self.baseline, *(each for listed in self.scenarios.values() for each in listed)]
        starts = [time(each.start) for each in everything if isinstance(each, Campaign)]
        if starts and min(starts) < setting.start:
            yield "A campaign starts before the run does. Its earlier doses are taken to protect from the first day."
        if starts and max(starts) >= setting.until:
            yield "A campaign starts after the last day counted, so it averts nothing here: give a later `until`."
        if starts and setting.since > max(min(starts), setting.start):
            yield "A campaign starts before `since`, and its doses and effects until then are not counted."
        if any(isinstance(each, Reactive) and isinstance(each.threshold, str) for each in everything):
            yield from concerns_of_size(setting.people if self.places else [setting.people.sum()])

    def _places(self) -> tuple[str, ...]:
        strata = self.setting.model._strata
        return strata.labels if strata and strata.ages is None else ()

    def _add(self, name: str, interventions: tuple[Intervention, ...]) -> dict[str, str]:
        roles: dict[str, str] = {}
        for each in interventions:
            if not isinstance(each, Reactive):
                roles |= self._programme.add(each)
                continue
            for place, label in list(enumerate(self._places())) or [(None, "")]:
                coverage = each.coverage if place is None else {label: each.coverage}
                start = 0.0 if self.setting.clock is None else self.setting.clock.origin
                added = self._programme.add(
                    Campaign(start, coverage, ages=each.ages, duration=each.duration, delay=each.delay)
                )
                key = next(key for key, role in added.items() if role == "start")
                self._programme.parameters[key] = dataclasses.replace(self._programme.parameters[key], default=FOREVER)
                self._triggers[name].append(_Trigger(each, key, place))
                roles |= added
        return roles

    def _check(self) -> None:
        setting, listed = self.setting, [each for some in self.scenarios.values() for each in some]
        for change in (each for each in (*self.baseline, *listed) if isinstance(each, Change) and each.factor):
            changed = change.factor * setting.parameters[change.parameter]
            setting.model._domain(change.parameter).check(changed, f"The changed {change.parameter!r}")
        for each in self.baseline:
            start = self._programme.time(getattr(each, "start", None), np.inf if isinstance(each, Vaccine) else -np.inf)
            if setting.fit and start < setting.fit.ts[-1]:
                raise InputError(
                    "The baseline has an intervention within the span of the data, whose effect the fit already holds. "
                    "Start it after the data, or give it to the fit as a past campaign."
                )
        if (
            setting.fit
            and setting.fit.campaigns
            and any(isinstance(each, Vaccine) for each in (*self.baseline, *listed))
        ):
            raise InputError("The fit's past campaigns share the vaccine's values: set them in the fit, and fit again.")

    def _run(self, name: str, values: dict[str, np.ndarray], setting: Setting) -> Runs:
        def only(kept: list[str]) -> dict[str, np.ndarray]:
            others = [roles for each, roles in self._roles.items() if each not in kept]
            return values | {
                key: 0 * values[key] for roles in others for key, role in roles.items() if role == "switch"
            }

        return run_beside_baseline(
            self.model, setting.method, self.counted, self.ts, setting.initial, only([]), only([name])
        )

    def _start(self, trigger: _Trigger, counts: np.ndarray, later: float, setting: Setting) -> np.ndarray:
        reactive, people = trigger.reactive, self.setting.people
        population = people.sum() if trigger.place is None else people[trigger.place]
        over = reached(self.reported(counts, setting, trigger.place), round(population), reactive.threshold)
        over &= self.edges[1:, None] > self._programme.time(reactive.start, setting.since)
        if not len(over):
            return np.full(setting.draws, FOREVER)
        return np.where(
            over.any(0), self.edges[1:][over.argmax(0)] + (reactive.response + later) * setting.day, FOREVER
        )
