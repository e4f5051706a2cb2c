"""A model of one's own. It works on the command line too: menjax run --model examples/own_model.py:scir"""

import menjax as mj


def flows(t: float, y: mj.State, p: mj.Parameters) -> dict[str, mj.Flow]:
    force = p.beta * (y.C + y.I) / y.total
    return {
        "acquisition": mj.Flow("S", "C", force * y.S),
        "breakthrough": mj.Flow("V", "C", (1 - p.efficacy) * force * y.V),
        "cases": mj.Flow("C", "I", p.invasion * y.C),
        "clearance": mj.Flow("C", "R", p.clearance * y.C),
        "recovery": mj.Flow("I", "R", p.recovery * y.I),
    }


scir = mj.Model(
    "scir",
    description="One outbreak of carriage in a closed population",
    time_unit="week",
    compartments=["S", "V", "C", "I", "R"],
    infected=["C", "I"],
    flows=flows,
    parameters={
        "beta": mj.Parameter(1.2, "1/week", "transmission rate"),
        "invasion": mj.Parameter(0.001, "1/week", "rate at which carriers fall ill"),
        "clearance": mj.Parameter(0.5, "1/week", "rate at which carriage ends"),
        "recovery": mj.Parameter(1.0, "1/week", "rate at which illness ends"),
        "efficacy": mj.Parameter(0.85, "", "vaccine efficacy against carriage", mj.PROBABILITY),
    },
    initial={"S": 99_900, "C": 100},
    priors={"beta": mj.LogNormal(1.2, 1), "clearance": mj.LogNormal(0.5, 0.5), "invasion": None, "C": None},
    vaccinated={"S": "V"},
)

if __name__ == "__main__":
    print(f"R0 = {mj.r0(scir):.2f}")
    print(mj.simulate(scir, None, range(0, 27, 2)).to_frame().round())
