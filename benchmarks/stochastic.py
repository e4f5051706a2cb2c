"""The bias and speed of `mj.stochastic`, as docs/stochastic.md gives them."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import menjax as mj

sir = mj.Model(
    "sir",
    compartments=["S", "I", "R"],
    infected="I",
    parameters={"beta": 2.0, "gamma": 1.0},
    flows=lambda t, y, p: {
        "infection": mj.Flow("S", "I", p.beta * y.S * y.I / y.total),
        "recovery": mj.Flow("I", "R", p.gamma * y.I),
    },
    initial={"S": 1e12, "I": 1},
)


def seconds(work: Callable[[], Any]) -> float:
    """Of processor time, once compiled."""
    work()
    start = time.process_time()
    work()
    return time.process_time() - start


def main() -> None:
    warnings.simplefilter("ignore", mj.MenjaxWarning)
    ts, crowd = np.arange(16.0), {"S": 1e13, "I": 1e10}
    exact = np.asarray(mj.simulate(sir, None, ts, initial=crowd)["I"])
    for dt in (None, 0.05, 0.2):
        fade_out = mj.stochastic(sir, [0, 6], runs=200_000, dt=dt).fade_out
        mean = mj.stochastic(sir, ts, initial=crowd, runs=100, dt=dt).runs["I"].mean("run").to_numpy()
        print(f"dt {dt}: extinction {fade_out}; mean off by {np.abs(mean - exact).max() / exact.max():.3%} of the peak")
    print(f"Exact extinction by then: {np.expm1(6) / (2 * np.exp(6) - 1):.2%}")

    rng = np.random.default_rng(0)
    people, chances = rng.integers(0, 20_000, 10**5), 10 ** rng.uniform(-5, -1.5, 10**5)
    in_jax = seconds(lambda: jax.random.binomial(jax.random.key(0), 1.0 * people, chances).block_until_ready())
    print(f"A binomial: JAX {1e4 * in_jax:.0f} ns, NumPy {1e4 * seconds(lambda: rng.binomial(people, chances)):.0f} ns")
    print(f"A year of belt: {seconds(lambda: mj.stochastic(mj.models.belt, until=365, population=20_000)):.1f} s")


if __name__ == "__main__":
    main()
