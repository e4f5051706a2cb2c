"""100 simulated districts of one season: the time of a batch, and how often its 90% intervals hold the truth.

python benchmarks/districts.py [DISTRICTS] [--pooled]
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from coverage import MODEL, POPULATION, WEEKS, simulated_season

import menjax as mj

COMMON = {"shared": ["sharpness", "clearance"], "pooled": ["peak", "beta"]}


def main(count: int, pooled: bool) -> None:
    rng, dates = np.random.default_rng(0), pd.date_range("2024-01-01", periods=WEEKS, freq="7D")

    def common() -> dict[str, float]:
        pooled_values = {"peak": rng.normal(70, 8), "beta": rng.lognormal(np.log(0.08), 0.2)}
        return {"sharpness": 4.0, "clearance": 0.03} | pooled_values if pooled else {}

    seasons = {f"simulated {i}": simulated_season(rng, **common()) for i in range(count)}
    table = pd.concat(pd.DataFrame({"district": name, "date": dates, "cases": c}) for name, (_, c) in seasons.items())
    began = time.perf_counter()
    fits = mj.fit_districts(MODEL, table, population=POPULATION, **(COMMON if pooled else {}))
    print(f"{len(fits)} simulated districts in {time.perf_counter() - began:.0f} s, compiling included")
    ends, truth = fits.summary(0.9), pd.DataFrame({name: true for name, (true, _) in seasons.items()}).T
    ends = ends.loc[truth.index]
    print(f"Converged: {ends['converged'].sum()}", *([fits.common] if pooled else []), sep="\n")
    print(pd.Series({name: truth[name].between(ends[f"{name}_lower"], ends[f"{name}_upper"]).mean() for name in truth}))


if __name__ == "__main__":
    warnings.simplefilter("ignore", mj.MenjaxWarning)
    main(next((int(word) for word in sys.argv[1:] if word.isdigit()), 100), "--pooled" in sys.argv)
