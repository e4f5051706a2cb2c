"""1,000 programmes over 30 years in 16 age groups, compiling included. It needs the extra `demography`."""

import resource
import time

import numpy as np

import menjax as mj

if __name__ == "__main__":
    start = time.perf_counter()
    interventions = [mj.Campaign(100, 0.9, ages=(1, 29), duration=10), mj.Routine(0.8, age=1)]
    model = mj.intervene(mj.models.belt_by_age("niger"), interventions)
    grid = {"campaign_1_coverage": np.linspace(0, 1, 40), "routine_1_coverage": np.linspace(0, 1, 25)}
    result = mj.sweep(model, vary=grid, until=30 * 365.25, outputs=["cases", "programme_doses"])
    seconds, memory = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{result['cases'].size:,} scenarios in {seconds:.0f} s and {memory:.2f} GiB")
