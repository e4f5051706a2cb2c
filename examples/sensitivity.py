"""Derivatives of R0, and of a year's cases through the solver."""

import jax

import menjax as mj

model = mj.models.mena
p = model.parameters("published", beta=0.09)


def cases_in_a_year(p: mj.Parameters) -> jax.Array:
    return mj.simulate(model, p, [0, 365]).incidence("cases")[0]


of_r0, of_cases = mj.sensitivity(model, p), mj.sensitivity(model, p, cases_in_a_year)
print(f"{'elasticity':10} {'of R0':>8} {'of cases':>9}")
for name in p:
    print(f"{name:10} {of_r0[name]:+8.3f} {of_cases[name]:+9.3f}")
