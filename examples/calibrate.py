"""Calibrate `belt` to the simulated example, compare campaigns and write a report."""

import menjax as mj

cases = mj.read_cases(mj.data.EXAMPLE_FILE)
fit = mj.fit(mj.models.belt, cases, population=mj.data.EXAMPLE_POPULATION)
print(fit)

plan = mj.plan(fit, coverage=[0.4, 0.8], start=["2024-01-15", "2024-03-04"])
print(plan)
mj.write_report(plan, "results/report.html")
