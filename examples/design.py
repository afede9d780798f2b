"""Design the cheapest pressure vessel: `python examples/design.py`.

It is a cylinder with two hemispherical heads. Steel plate comes in whole sixteenths of an inch,
while the radius and the length are free. The problem is Sandgren's; its least cost is 6,059.71.
"""

import math

import jaxes

SIXTEENTH, VOLUME = 0.0625, 1_296_000  # inches, and cubic inches
LOWER = {"shell": 1, "head": 1, "radius": 10, "length": 10}
UPPER = {"shell": 99, "head": 99, "radius": 200, "length": 200}
INTEGERS = {"shell": True, "head": True, "radius": False, "length": False}


def cost(x: dict[str, float]) -> float:
    """Of material, forming and welding."""
    shell, head, r, length = SIXTEENTH * x["shell"], SIXTEENTH * x["head"], x["radius"], x["length"]
    material = 0.6224 * shell * r * length + 1.7781 * head * r**2
    return material + shell**2 * (3.1661 * length + 19.84 * r)


def shortfalls(x: dict[str, float]) -> list[float]:
    """A design is feasible where none is positive. Their scales do not matter."""
    r = x["radius"]
    return [
        0.0193 * r - SIXTEENTH * x["shell"],
        0.00954 * r - SIXTEENTH * x["head"],
        VOLUME - math.pi * r**2 * (x["length"] + 4 * r / 3),
    ]


def design(max_evals: int = 30_000, key: int = 0) -> jaxes.Result:
    return jaxes.minimize(
        cost,
        {"shell": 30, "head": 30, "radius": 50, "length": 100},
        jaxes.CMA(),  # there is no noise
        sigma0={"shell": 5, "head": 5, "radius": 10, "length": 30},
        bounds=(LOWER, UPPER),
        integrality=INTEGERS,
        constraints=shortfalls,
        restarts=True,  # each thickness of the shell has a local minimum of its own
        max_evals=max_evals,
        key=key,
        jit=False,
    )


if __name__ == "__main__":
    result = design()
    print({name: round(float(value), 3) for name, value in result.x.items()})
    print(f"cost {result.best_value:,.2f}, after {result.num_restarts} restarts")
