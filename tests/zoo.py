"""Models that only the tests know, each with textbook results."""

import jax.numpy as jnp

import menjax as mj
from menjax import Flow

sir = mj.Model(
    "sir",
    compartments=["S", "I", "R"],
    infected="I",
    parameters={"beta": 0.5, "gamma": 0.2},
    flows=lambda t, y, p: {
        "infection": Flow("S", "I", p.beta * y.S * y.I / y.total),
        "recovery": Flow("I", "R", p.gamma * y.I),
    },
    initial={"S": 999, "I": 1},
    vaccinated={"S": "R"},
)

mass_action = sir.replace(
    flows=lambda t, y, p: {
        "infection": Flow("S", "I", p.beta * y.S * y.I),
        "recovery": Flow("I", "R", p.gamma * y.I),
    },
    parameters={"beta": 5e-4, "gamma": 0.2},
    initial={"S": 700, "I": 100, "R": 200},
)

seir = mj.Model(
    "seir",
    compartments=["S", "E", "I", "R"],
    infected=["E", "I"],
    parameters={"beta": 0.6, "sigma": 0.3, "gamma": 0.2, "mu": 0.01},
    flows=lambda t, y, p: {
        "birth": Flow(None, "S", p.mu * y.total),
        "infection": Flow("S", "E", p.beta * y.S * y.I / y.total),
        "cases": Flow("E", "I", p.sigma * y.E),
        "recovery": Flow("I", "R", p.gamma * y.I),
        **mj.outflows("death", y, p.mu),
    },
    initial={"S": 0.99, "I": 0.01},
)


def _bites(t, y, p):
    hosts = y.S + y.I
    return {
        "host": Flow("S", "I", p.bite * p.b * y.S * y.Z / hosts),
        "vector": Flow("X", "E", p.bite * p.c * y.X * y.I / hosts),
    }


def _host_vector_field(t, y, p):
    host, vector = (flow.rate for flow in _bites(t, y, p).values())
    return {
        "S": p.r * y.I - host,
        "I": host - p.r * y.I,
        "X": p.g * (y.E + y.Z) - vector,
        "E": vector - (p.g + p.n) * y.E,
        "Z": p.n * y.E - p.g * y.Z,
    }


# A bare vector field with two conserved totals.
host_vector = mj.Model(
    "host_vector",
    compartments=["S", "I", "X", "E", "Z"],
    infected=["I", "E", "Z"],
    parameters={"bite": 0.3, "b": 0.5, "c": 0.4, "r": 0.05, "g": 0.1, "n": 0.2},
    vector_field=_host_vector_field,
    flows=_bites,
    initial={"S": 90, "I": 10, "X": 300, "Z": 200},
)

# A decay whose rate switches on at `start`, and a pulse that removes a share at `when`.
switched = mj.Model(
    "switched",
    compartments=["A", "B", "C"],
    infected="C",
    parameters={"k": 0.3, "start": 2.5, "when": 4.0, "share": mj.Parameter(0.25, domain=mj.PROBABILITY)},
    flows=lambda t, y, p: {"decay": Flow("A", "B", jnp.where(t >= p.start, p.k, 0.0) * y.A)},
    events=lambda p: [mj.Event(p.start), mj.Event(p.when, {"A": "C"}, p.share)],
    initial={"A": 100},
)

# A' = r A^2 is infinite at t = 1 / r; B drains at k, which can be made stiff; C drains at a constant d.
troubled = mj.Model(
    "troubled",
    compartments=["A", "B", "C"],
    infected="C",
    parameters={"r": 0.01, "k": 1.0, "d": 0.0},
    vector_field=lambda t, y, p: [p.r * y.A**2, p.k * (jnp.cos(t) + 2 - y.B), -p.d],
    initial={"A": 1, "B": 3, "C": 1},
)

# A closed SIS model with a leaky vaccine, which has a fold.
siv = mj.Model(
    "siv",
    compartments=["S", "V", "I"],
    infected="I",
    parameters={"beta": 5, "c": 1, "phi": 0.5, "theta": 0.01, "sigma": mj.Parameter(0.05, domain=mj.PROBABILITY)},
    flows=lambda t, y, p: {
        "infection": Flow("S", "I", p.beta * y.S * y.I),
        "breakthrough": Flow("V", "I", p.sigma * p.beta * y.V * y.I),
        "recovery": Flow("I", "S", p.c * y.I),
        "vaccination": Flow("S", "V", p.phi * y.S),
        "waning": Flow("V", "S", p.theta * y.V),
    },
    initial={"S": 0.9, "I": 0.1},
)

# Rosenzweig and MacArthur's equations: S settles at m h / (a - m), and oscillates once K exceeds h plus twice that.
saturating = mj.Model(
    "saturating",
    compartments=["S", "I"],
    infected="I",
    parameters={"r": 1, "K": mj.Parameter(150, domain=mj.POSITIVE), "a": 0.6, "h": 100, "m": 0.2},
    flows=lambda t, y, p: {
        "growth": Flow(None, "S", p.r * y.S * (1 - y.S / p.K)),
        "infection": Flow("S", "I", p.a * y.S * y.I / (p.h + y.S)),
        "death": Flow("I", None, p.m * y.I),
    },
    initial={"S": 100, "I": 10},
)
