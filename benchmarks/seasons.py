"""`belt` with its defaults on every well-recorded season of a file with columns country, date and cases.

python benchmarks/seasons.py belt_weekly.csv
"""

import sys
import warnings

import numpy as np
import pandas as pd

import menjax as mj

POPULATIONS = {"Niger": 17e6, "Mali": 16e6, "Benin": 10e6, "Togo": 7e6}
LEAST_WEEKS = 15


def fit_season(rows: pd.DataFrame, population: float) -> dict[str, float]:
    weeks = pd.date_range(f"{rows['date'].iloc[0].year}-01-01", periods=27, freq="W-MON", name="date")
    fit = mj.fit(
        mj.models.belt, rows.set_index("date")[["cases"]].reindex(weeks), population=population, method="laplace"
    )
    seen = fit.fitted.dropna()
    return {
        "converged": fit.converged,
        "agreeing_starts": fit.agreeing_starts,
        "fitted_over_reported": seen["mean"].sum() / seen["cases"].sum(),
        "weeks_off_peak": abs(np.subtract(*seen[["mean", "cases"]].idxmax())),
        "highest_count": seen["cases"].max(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", mj.MenjaxWarning)
    data = pd.read_csv(sys.argv[1], parse_dates=["date"])
    seasons = data[data["date"].dt.month <= 6].groupby(["country", data["date"].dt.year])
    fits = {key: fit_season(rows, POPULATIONS[key[0]]) for key, rows in seasons if len(rows) >= LEAST_WEEKS}
    table = pd.DataFrame.from_dict(fits, "index").astype(float)
    print(table.round(2).to_string(), table.describe().round(2).to_string(), sep="\n\n")
