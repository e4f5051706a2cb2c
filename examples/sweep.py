"""Ten years of cases in `mena`, for 4,096 pairs of vaccination rate and efficacy."""

import numpy as np

import menjax as mj

result = mj.sweep(
    mj.models.mena,
    vary={"phi": np.linspace(0, 0.05, 64), "nu": np.linspace(0, 1, 64)},
    until=3650,
    outputs=["cases", "peak_I", "r0"],
)
print(result)
print(f"R0 is under 1 in {float((result['r0'] < 1).mean()):.1%} of the scenarios")
