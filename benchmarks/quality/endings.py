"""Claims of convergence on drawn convex problems, whose optimum is known by construction.

Each is a quadratic in z = (x − x*)/unit, with linear constraints and bounds. Its gradient at x*
leans on those that are active there, so x* is the minimum with and without the integers.
"""

import argparse
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.stats import ortho_group

import jaxes
from benchmarks.tables import publish
from jaxes.utils.precision import enable_x64

_REACH = 8  # of the box, to either side of 0, in units
TOLERANCE = 1e-4  # a share of x0's gap that counts as none


class Convex(NamedTuple):
    optimum: Any
    unit: Any
    hessian: Any
    gradient: Any  # at the optimum
    rows: Any  # of the constraints
    slack: Any  # that they have at the optimum


def cost(x: Any, p: Convex) -> Any:
    z = (x - p.optimum) / p.unit
    return z @ p.hessian @ z / 2 + p.gradient @ z


def limits(x: Any, p: Convex) -> Any:
    return p.rows @ ((x - p.optimum) / p.unit) - p.slack


def draw(rng: np.random.Generator, unit: np.ndarray, whole: np.ndarray, count: int) -> Convex:
    n = len(unit)
    face = rng.choice([-1, 0, 1], n, p=[0.1, 0.8, 0.1])
    z = np.where(face, face * _REACH, rng.uniform(-5, 5, n))
    turn = ortho_group.rvs(n, random_state=rng) if rng.random() < 0.5 else np.eye(n)
    hessian = turn * rng.permutation(np.geomspace(1, 10 ** rng.uniform(0, 4), n)) @ turn.T
    rows, active = rng.normal(size=(count, n)), rng.random(count) < 0.5
    rows *= np.sign(rows @ z)[:, None]  # so that the box's centre is feasible
    gradient = -(active * rng.uniform(0, 3, count)) @ rows - face * rng.uniform(0, 3, n)
    size, optimum = 10 ** rng.uniform(-3, 3), np.where(whole, z.round(), z) * unit
    return Convex(optimum, unit, size * hessian, size * gradient, rows, ~active * 2.0)


def gain_of_one_coordinate(x: np.ndarray, p: Convex, whole: np.ndarray) -> float:
    """The most that a feasible move of one gains. Along it the cost is a parabola."""
    slope = p.hessian @ ((x - p.optimum) / p.unit) + p.gradient
    room = np.maximum(-limits(x, p), 0)[:, None] / p.rows
    low = np.max([-_REACH - x / p.unit, *np.where(p.rows < 0, room, -np.inf)], axis=0)
    high = np.min([_REACH - x / p.unit, *np.where(p.rows > 0, room, np.inf)], axis=0)
    step, inside = -slope / np.diag(p.hessian), 1 - 1e-5  # rounding may bar the boundary itself
    steps = np.clip(step.round(), np.ceil(inside * low), np.floor(inside * high))
    step = np.where(whole, steps, np.clip(step, low, high))
    return float(np.max(-step * (slope + step * np.diag(p.hessian) / 2)))


def judged(seed: int, n: int, integers: int, count: int, wide: bool, runs: int) -> np.ndarray:
    """For each run: whether it claims convergence, does so falsely, and has found the optimum."""
    rng, whole, dtype = (
        np.random.default_rng(seed),
        np.arange(n) < integers,
        np.float64 if wide else np.float32,
    )
    unit = np.where(whole, 1, 2.0 ** rng.integers(-10, 11, n))
    problems = [draw(rng, unit, whole, count) for _ in range(runs)]
    options: dict[str, Any] = {"bounds": (-_REACH * unit, _REACH * unit), "integrality": whole}
    options |= {"constraints": limits if count else None, "sigma0": 2 * unit, "progress": False}
    with enable_x64(wide):
        stacked = jax.tree.map(lambda *leaves: np.array(leaves, dtype), *problems)
        options |= {"per_run_args": (stacked,), "max_evals": 5000 * n, "key": seed}
        result = jaxes.sweep(cost, np.zeros(n, dtype), num_runs=runs, **options)
        answers, claims = np.float64(result.x), np.asarray(result.status == jaxes.Status.CONVERGED)
    verdicts = []
    for x, p, claim in zip(answers, problems, claims, strict=True):
        least, feasible = TOLERANCE * abs(cost(0 * x, p)), np.all(limits(x, p) < 1e-4)
        sound = feasible and gain_of_one_coordinate(x, p, whole) <= least
        verdicts.append([claim, claim and not sound, feasible and cost(x, p) <= least])
    return np.array(verdicts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--runs", type=int, default=84, help="for each of the 12 settings")
    options, rows = parser.parse_args(), []
    settings = itertools.product((0, 1 / 3, 1), (0, 3), ((6, False), (9, True)))
    for seed, (share, count, (n, wide)) in enumerate(settings, options.seed):
        found = judged(seed, n, round(share * n), count, wide, options.runs)
        rows.append([n, round(share * n), count, 64 if wide else 32, len(found), *found.sum(0)])
    rows.append(["all", "", "", "", *np.sum([row[4:] for row in rows], axis=0)])
    setting = "N", "integers", "constraints", "bits"
    publish("endings", [*setting, "problems", "converged", "falsely", "solved"], rows)


if __name__ == "__main__":
    main()
