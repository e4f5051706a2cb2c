"""Simulates the packaged example: python -m menjax.data._make_example > data/simulated_district.csv"""

import numpy as np
import pandas as pd

import menjax as mj
from menjax.data import EXAMPLE_POPULATION

TRUTH = {
    "beta": 0.09,
    "amplitude": 0.6,
    "peak": 70.0,
    "a": 2.5e-4,
    "sharpness": 4.0,
    "clearance": 0.035,
    "initial_carriage": 0.002,
    "initial_immunity": 0.3,
}
BACKGROUND, DISPERSION, WEEKS, MISSING_WEEK, SEED = 1.0, 30.0, 26, 19, 2024


def example_csv() -> str:
    run = mj.simulate(mj.models.belt, TRUTH, 7.0 * np.arange(WEEKS + 1))
    mean = np.asarray(run.incidence("cases") / run.ys[0].sum()) * EXAMPLE_POPULATION + BACKGROUND
    counts = np.random.default_rng(SEED).negative_binomial(DISPERSION, DISPERSION / (DISPERSION + mean))
    table = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=WEEKS, freq="7D"), "cases": counts})
    table["cases"] = table["cases"].astype("Int64").mask(table.index == MISSING_WEEK)
    return table.assign(source="simulated").to_csv(index=False, lineterminator="\n")


if __name__ == "__main__":
    print(example_csv(), end="")
