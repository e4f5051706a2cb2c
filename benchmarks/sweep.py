"""The reference sweep through `mj.sweep` and through plain `vmap(diffeqsolve)`, with their errors against SciPy.

For one core: taskset -c 0 python benchmarks/sweep.py
"""

import time
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import odeint

import menjax as mj

P = mj.models.mena.parameters("published")
Y0 = np.array([0.69, 0.30, 0.009, 0.001, 0.0]) * P.Lambda / P.mu
PHIS, NUS, DAYS = np.linspace(0, 0.05, 128), np.linspace(0, 1, 128), 3650.0
PAIRS = np.stack(np.meshgrid(PHIS, NUS, indexing="ij"), -1).reshape(-1, 2)
CHECKED = slice(None, None, 257)


def equations(y: Any, phi: Any, nu: Any) -> list[Any]:
    """`mena` by hand, with cumulative cases last."""
    S, V, C, I, _ = y
    force = P.beta * (I + P.epsilon * C) / (S + V + C + I)
    s, w = force * S, (1 - nu) * force * V
    onset = P.p * s + P.q * w + P.alpha * C
    dS = (1 - P.pi) * P.Lambda + P.theta * V + P.gamma * C + P.delta * I - (P.mu + phi) * S - s
    dV = P.pi * P.Lambda + phi * S - (P.mu + P.theta) * V - w
    return [dS, dV, s + w - onset - (P.mu + P.gamma) * C, onset - (P.mu + P.d + P.delta) * I, onset]


def with_menjax() -> np.ndarray:
    start = dict(zip("SVCI", Y0, strict=False))
    grid = {"phi": PHIS, "nu": NUS}
    return mj.sweep(mj.models.mena, P, vary=grid, until=DAYS, initial=start, outputs="cases", progress=False).cases.data


@jax.jit
@jax.vmap
def plain_vmap(pair: jax.Array) -> jax.Array:
    term = diffrax.ODETerm(lambda t, y, pair: jnp.stack(equations(y, *pair)))
    options = {"stepsize_controller": diffrax.PIDController(1e-6, 1e-3), "adjoint": diffrax.ForwardMode()}
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, DAYS, 1.0, Y0, pair, throw=False, **options).ys[-1, -1]


def with_scipy(pair: np.ndarray, rtol: float) -> float:
    return odeint(lambda y, t: equations(y, *pair), Y0, [0, DAYS], rtol=rtol, atol=1e-6, mxstep=10**5)[-1, -1]


def timed(run: Callable[[], Any]) -> tuple[float, np.ndarray]:
    start = time.perf_counter()
    result = np.ravel(run())
    return time.perf_counter() - start, result


if __name__ == "__main__":
    truth = np.array([with_scipy(pair, 1e-12) for pair in PAIRS[CHECKED]])
    warm = {}
    for name, run in {"mj.sweep": with_menjax, "plain vmap": lambda: plain_vmap(PAIRS)}.items():
        cold, result = timed(run)
        warm[name] = min(timed(run)[0] for _ in range(5)) / len(PAIRS) * 1e6
        error = np.abs(result[CHECKED] / truth - 1).max()
        print(f"{name:12} cold {cold:5.1f} s   warm {warm[name]:6.1f} us a scenario   error {error:.0e}")
    print(f"mj.sweep is {warm['plain vmap'] / warm['mj.sweep']:.1f} times faster")
