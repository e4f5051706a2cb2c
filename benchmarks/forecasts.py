"""Forecasts 1 to 4 weeks ahead from origins in February to April, 2008 on, given the earlier seasons.

With a second file, also Germany's endemic series, from origins in every month of 2015 on.

python benchmarks/forecasts.py belt_weekly.csv [germany_weekly.csv]
"""

import sys

from seasons import POPULATIONS

import menjax as mj

if __name__ == "__main__":
    for country, population in POPULATIONS.items():
        cases = mj.read_cases(sys.argv[1], where={"country": country})
        result = mj.backtest(mj.models.belt, cases, population=population, since="2008-01-01", months=[2, 3, 4])
        print(country, result.summary().round(3), sep="\n")
    if len(sys.argv) > 2:
        result = mj.backtest(mj.models.belt, mj.read_cases(sys.argv[2]), population=82e6, since="2015-01-01")
        print("Germany", result.summary().round(3), sep="\n")
