"""Choices beside real numbers. Each problem comes without noise, or with Gaussian noise."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.problems.formulas import additive, blurred, placement
from benchmarks.problems.task import Task

_BUDGET = 3000
_NOISE = 0.03  # of x0's cost


def _task(
    cost: Callable,
    sizes: list[int],
    box: tuple,
    x0: list,
    noisy: bool,
    whole: int = 0,
    **more: float | None,
) -> Task:
    """`cost` takes the categories and the rest, of which the first are `whole`."""
    k, n = len(sizes), len(x0)

    def f(x: Array) -> Array:
        return cost(jnp.int32(x[:k]), x[k:])

    lower, upper = np.r_[np.zeros(k), [box[0]] * n], np.r_[np.subtract(sizes, 1), [box[1]] * n]
    start, place = np.r_[np.zeros(k), x0], np.arange(k + n)
    options = {"bounds": (lower, upper), "categorical": place < k, "integrality": place < k + whole}
    noise = additive(noisy * _NOISE * float(f(np.float32(start))))
    return blurred(f, noise, start, (box[1] - box[0]) / 5, _BUDGET, options=options, **more)


def _prices(seed: int, choices: int, size: int) -> Callable[[Array], Array]:
    """In no order, and 0 for one category of each choice."""
    rng = np.random.default_rng(seed)
    table = np.array([rng.permutation(np.linspace(0, 4, size)) for _ in range(choices)])
    return lambda c: jnp.asarray(table)[np.arange(choices), c].sum()


def priced_bowl(noisy: bool) -> Task:
    price, shift = _prices(1, 4, 5), placement(4)[1]
    return _task(
        lambda c, x: price(c) + jnp.sum((x - shift) ** 2), [5] * 4, (-5, 5), [0] * 4, noisy
    )


def moving_bowl(noisy: bool) -> Task:
    """Each choice moves the best value of two numbers."""
    price, shifts = _prices(2, 3, 4), np.random.default_rng(2).uniform(-1.5, 1.5, (3, 4, 2))

    def cost(c: Array, x: Array) -> Array:
        return price(c) + jnp.sum((x - jnp.asarray(shifts)[np.arange(3), c].ravel()) ** 2)

    return _task(cost, [4] * 3, (-5, 5), [2] * 6, noisy)


def three_kinds(noisy: bool) -> Task:
    price, shift, weights = _prices(3, 2, 6), placement(6)[1].round(), np.geomspace(0.1, 10, 6)
    call = [6, 6], (-5, 5), [0] * 6, noisy, 3
    return _task(lambda c, x: price(c) + weights @ (x - shift) ** 2, *call)


def furnace_wall(noisy: bool) -> Task:
    """The material and the metres of three layers, for the least cost of building and lost heat."""
    # Firebrick, insulating brick, ceramic fibre, calcium silicate and mineral wool
    conductivity, price = jnp.array([1.3, 0.3, 0.15, 0.08, 0.06]), jnp.array([9, 12, 40, 14, 5])
    hottest = jnp.array([1600, 1300, 1250, 950, 600])

    def cost(c: Array, x: Array) -> Array:
        resistances = x / conductivity[c]
        flux = (1350 - 25) / (resistances.sum() + 0.1)
        inner_faces = 1350 - flux * (jnp.cumsum(resistances) - resistances)
        overheating = jnp.maximum(inner_faces - hottest[c], 0).sum()
        return price[c] @ x + flux / 200 + overheating / 50

    return _task(cost, [5] * 3, (0.02, 0.5), [0.2] * 3, noisy, least=np.inf, floor=None)


def turned_valleys(noisy: bool) -> Task:
    """One choice turns and moves an ellipsoid, and two more have only prices."""
    rng, price = np.random.default_rng(4), _prices(4, 3, 4)
    turns, shifts = np.linalg.qr(rng.normal(size=(4, 4, 4)))[0], rng.uniform(-1, 1, (4, 4))

    def cost(c: Array, x: Array) -> Array:
        y = jnp.asarray(turns)[c[0]] @ (x - jnp.asarray(shifts)[c[0]])
        return price(c) + np.geomspace(0.1, 3, 4) @ y**2

    return _task(cost, [4] * 3, (-5, 5), [3] * 4, noisy)


def coating(noisy: bool) -> Task:
    """The material and the nanometres of four layers on glass, for the least reflectance in %."""
    indices, glass = jnp.array([2.05, 1.38, 2.35, 1.63, 1.46]), 1.52
    waves = np.linspace(420, 680, 14)

    def cost(c: Array, x: Array) -> Array:
        electric, magnetic = 1 + 0j, glass + 0j
        for index, depth in zip(indices[c], x, strict=True):
            phase = 2 * np.pi * index * depth / waves
            cos, sin = jnp.cos(phase), 1j * jnp.sin(phase)
            electric, magnetic = (
                cos * electric + sin / index * magnetic,
                sin * index * electric + cos * magnetic,
            )
        return 100 * jnp.mean(abs((electric - magnetic) / (electric + magnetic)) ** 2)

    return _task(cost, [5] * 4, (5, 160), [80] * 4, noisy, least=np.inf, floor=None)


PROBLEMS = {
    "priced bowl": priced_bowl,
    "moving bowl": moving_bowl,
    "three kinds": three_kinds,
    "furnace wall": furnace_wall,
    "turned valleys": turned_valleys,
    "coating": coating,
}
