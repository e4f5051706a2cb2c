"""Forecasts from a library of a model's curves, weighted by earlier seasons and by this one so far."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

from menjax._batch import map_all
from menjax._dates import DAY, DAYS_PER_UNIT, Clock
from menjax._errors import InputError, SolveError
from menjax.fitting import _discrepancy as discrepancy
from menjax.fitting._discrepancy import Curves, Level
from menjax.fitting._optimise import Evaluate
from menjax.fitting._problem import Inputs, Problem

QUANTILES = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
MAX_WINDOW = 1500
_CANDIDATES, _DRAWS = 16_384, 8000
_OVERLAP = 0.15  # the share of a season for which unbroken data stay with the previous season's curves
_TEMPERING = 0.3  # an earlier season's likelihood is raised to this power, since no two seasons are quite alike
_NOVELTY = 0.2  # the chance that a season is like none before it


class Prediction(NamedTuple):
    quantiles: np.ndarray  # period x quantile
    effective_curves: float
    earlier_seasons: int


class Forecaster:
    """For one series. The curves depend on dates alone, so a prediction sees only the counts up to its origin."""

    def __init__(self, problem: Problem, inputs: Inputs, table: pd.DataFrame, horizon: int, seed: int) -> None:
        self.problem, self.inputs, self.horizon, self.seed = problem, inputs, horizon, seed
        self.counts = table["cases"].to_numpy(float)
        model, rng = problem.model, np.random.default_rng(seed)
        self.z = rng.standard_normal((len(problem.free), _CANDIDATES))
        self.drift = rng.lognormal(np.log(discrepancy.DRIFT_MEDIAN), discrepancy.DRIFT_SIGMA, _CANDIDATES)

        shortest = ((table["end"] - table["start"]).min() + DAY) / DAY / DAYS_PER_UNIT[model.time_unit]
        span = len(table) if model.period is None else int((1 + _OVERLAP) * model.period / shortest) + 2
        self.window = span + horizon
        if self.window > MAX_WINDOW:
            raise InputError(
                f"A forecast follows up to {MAX_WINDOW:,} periods at a time: use --from, or --period week."
            )
        self.edges = extended_edges(table, self.window)
        self.ts = Clock.starting(self.edges[0], model.time_unit, model.period is not None).times(self.edges)
        middles = (self.ts[:-1] + self.ts[1:]) / 2
        self.seasons = np.zeros(len(middles), int) if model.period is None else (middles // model.period).astype(int)
        self._evidence: dict[int, np.ndarray] = {}
        self._latest: tuple[int, Curves, Level] | None = None

    def predict(self, origin: int) -> Prediction:
        """The periods after the first `origin`."""
        season = self._season_at(origin)
        seen = self.seasons[:origin][~np.isnan(self.counts[:origin])]
        earlier = [self._weights_from(each) for each in np.unique(seen) if each < season and np.sum(seen == each) >= 4]
        prior = _NOVELTY / _CANDIDATES + (1 - _NOVELTY) * np.mean(earlier, 0) if earlier else np.ones(_CANDIDATES)
        curves, level = self._follow(season, origin)
        weights = softmax(np.log(prior) + level.log_likelihood)
        rng = np.random.default_rng([self.seed, origin])
        draws = discrepancy.simulate(curves, level, rng.choice(_CANDIDATES, _DRAWS, p=weights), self.horizon, rng)
        quantiles = np.quantile(np.minimum(draws, self.inputs.population), QUANTILES, axis=1, method="inverted_cdf")
        return Prediction(quantiles.T, float(1 / np.sum(weights**2)), len(earlier))

    def _season_at(self, origin: int) -> int:
        season, period = int(self.seasons[origin - 1]), self.problem.model.period
        first = int(np.searchsorted(self.seasons, season))
        young = period is not None and self.ts[origin] - season * period < _OVERLAP * period
        return season - 1 if young and np.isfinite(self.counts[max(first - 4, 0) : first]).sum() >= 2 else season

    def _weights_from(self, season: int) -> np.ndarray:
        if season not in self._evidence:
            _, level = self._follow(season, int(np.searchsorted(self.seasons, season, "right")))
            self._evidence[season] = softmax(_TEMPERING * level.log_likelihood)
        return self._evidence[season]

    def _follow(self, season: int, until: int) -> tuple[Curves, Level]:
        """A season's curves, and their levels after the counts before `until`. It goes on from the last call."""
        first = int(np.searchsorted(self.seasons, season))
        if self._latest is None or self._latest[0] != season or first + self._latest[2].periods > until:
            curves = self._curves(season, first)
            self._latest = season, curves, discrepancy.unobserved(curves)
        _, curves, level = self._latest
        level = discrepancy.observe(curves, level, self.counts[first + level.periods : until])
        self._latest = season, curves, level
        return curves, level

    def _curves(self, season: int, first: int) -> Curves:
        model, ts = self.problem.model, self.ts[first : first + self.window + 1]
        inputs = self.inputs._replace(ts=ts - season * (model.period or 0.0), counts=np.full(self.window, np.nan))
        runs = map_all(Evaluate(self.problem, 16), inputs, self.z)
        if np.isfinite(runs["mean"]).all(0).mean() < 0.5:
            raise SolveError(
                "The model could not be solved for most of its prior: narrow it, or try the solver 'stiff'."
            )
        dispersion = runs["values"][self.problem.names.index("dispersion")]
        dispersion = np.full_like(dispersion, np.inf) if self.problem.likelihood == "poisson" else dispersion
        return Curves(runs["mean"], self.drift, dispersion, np.diff(ts) * DAYS_PER_UNIT[model.time_unit])


def extended_edges(table: pd.DataFrame, more: int) -> pd.DatetimeIndex:
    """The first day of each period, and of `more` + 1 further ones of the same kind."""
    starts, following = pd.DatetimeIndex(table["start"]), table["end"].iloc[-1] + DAY
    days = (following - starts[-1]).days
    in_months = days >= 28 and (starts.day == 1).all() and following.day == 1
    step = pd.offsets.MonthBegin(round(days / 30.4)) if in_months else days * DAY
    return pd.DatetimeIndex([*starts, *pd.date_range(following, periods=more + 1, freq=step)])
