"""COCO's test functions as problems for `experiment`. This module needs the extra `bbob`.

The functions come from the package `bbobax`. Its instances follow COCO's definitions, but are drawn
with JAX's random numbers, so they are not the instances that COCO numbers.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxes.experiments.problems import SIGMA0, uniform_start
from jaxes.utils.checks import check_choice, check_size
from jaxes.utils.pytree import PyTree, Scalar, frozen, static

try:
    import bbobax
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("bbob.suite needs bbobax: pip install 'jaxes[bbob]'") from error

from jaxes.integrations.bbob_peaks import Gallagher, Peaks

__all__ = ["suite"]

_NUMBERS = {"bbob": range(1, 25), "bbob-noisy": range(101, 131)}


def suite(
    name: str = "bbob",
    dimensions: int | Iterable[int] = 10,
    functions: int | Iterable[int] | None = None,
    **options: Any,
) -> dict[str, dict[str, Any]]:
    """Return COCO's functions as problems for `experiment`, with names such as "f8 10-D".

    Each run gets an instance of its own. It starts within [−4, 4]^N with a `sigma0` of 2, has no
    bounds, and computes in float64.

    Args:
        name: "bbob" for f1 to f24, or "bbob-noisy" for f101 to f130.
        dimensions: One dimension of at least 2, or several.
        functions: The numbers of the functions to take. The default is all.
        **options: Further entries for the dict of each problem, such as `sigma0` or `bounds`.

    Examples:
        >>> from jaxes.integrations.bbob import suite
        >>> list(suite("bbob", dimensions=[2, 5], functions=[1, 8]))
        ['f1 2-D', 'f8 2-D', 'f1 5-D', 'f8 5-D']
    """
    check_choice("name", name, tuple(_NUMBERS))
    numbers = _as_list(_NUMBERS[name] if functions is None else functions)
    for number in numbers:
        if number not in _NUMBERS[name]:
            raise ValueError(
                f"{name} has the functions {_NUMBERS[name][0]} to {_NUMBERS[name][-1]}, and not "
                f"{number!r}."
            )
    problems = {}
    for dimension in _as_list(dimensions):
        check_size("A dimension", dimension, 2)
        for number in numbers:
            function = _Function(np.int32(number), name, int(dimension))
            problem: dict[str, Any] = {"fn": Partial(_value, function), "optimum": 0.0}
            if name == "bbob-noisy":
                problem = {"fn": Partial(_noisy, function), "regret": Partial(_value, function)}
            problems[f"f{number} {dimension}-D"] = problem | {
                "instances": Partial(_instance, function),
                "x0": uniform_start(dimension),
                "sigma0": SIGMA0,
                "x64": True,
                **options,
            }
    return problems


def _as_list(numbers: int | Iterable[int]) -> list[int]:
    return list(numbers) if isinstance(numbers, Iterable) else [numbers]


@frozen
class _Function:
    """A function of a suite. All of them share a compiled program, in which a branch selects it.

    Compiling a strategy takes far longer than compiling a function. The number is data, and the
    same for all runs of a sweep, so one compilation serves all functions and only one branch runs.

    Attributes:
        number: COCO's number of the function.
        suite: The name of the suite.
        dimension: The length of x.
    """

    number: Scalar
    suite: str = static()
    dimension: int = static()

    def selected(self, branch: Callable, *operands: PyTree) -> PyTree:
        """Return `branch(problem, *operands)` for this function's problem of bbobax."""
        branches = [functools.partial(branch, problem) for problem in self.problems]
        return lax.switch(self.number - _NUMBERS[self.suite][0], branches, *operands)

    @property
    def problems(self) -> list[bbobax.BBOBProblem]:
        """All functions of the suite."""
        return [_problem(number, self.dimension) for number in _NUMBERS[self.suite]]


class _Instance(NamedTuple):
    """An instance of a function. Its shapes are the same for all functions of a suite.

    Attributes:
        x_opt: The optimum.
        rotations: The two orthogonal matrices R and Q of COCO's definitions.
        peaks: The peaks of Gallagher's functions, by their count.
    """

    x_opt: Array
    rotations: Array
    peaks: dict[int, Peaks]


@functools.cache
def _problem(number: int, dimension: int) -> bbobax.BBOBProblem:
    def with_fast_peaks(problem: bbobax.BBOBProblem) -> bbobax.BBOBProblem:
        has_peaks = isinstance(problem, bbobax.Gallagher101Me | bbobax.Gallagher21Hi)
        return Gallagher(problem) if has_peaks else problem

    if number in _NUMBERS["bbob"]:
        return with_fast_peaks(list(bbobax.BBOB_PROBLEMS.values())[number - 1](dimension))
    (noisy,) = bbobax.bbob_noisy_suite([f"f{number}"], dimension).values()
    return bbobax.Noisy(with_fast_peaks(noisy.problem), noisy.noise_model)


def _params(problem: bbobax.BBOBProblem, instance: _Instance) -> bbobax.BBOBParams:
    """Return an instance as bbobax takes it. Its noise has the same strength in every instance."""
    with jax.ensure_compile_time_eval():
        noise = problem.noise_model.sample(jax.random.key(0), problem.num_dims)
    r, q = instance.rotations
    return bbobax.BBOBParams(instance.peaks, instance.x_opt, 0.0, r, q, noise)


@jax.jit
def _instance(function: _Function, key: Array) -> _Instance:
    key = jax.random.fold_in(key, function.number)
    of_optimum, of_rotations, of_peaks = jax.random.split(key, 3)
    x_opt = function.selected(lambda problem, key: problem._sample_x_opt(key), of_optimum)
    rotations = jax.random.orthogonal(of_rotations, function.dimension, (2,))
    peaks = {}
    for problem in function.problems:
        noise_free = getattr(problem, "problem", problem)
        if isinstance(noise_free, Gallagher) and noise_free.definition.num_optima not in peaks:
            drawn = noise_free.peaks(of_peaks, x_opt, rotations[0])
            peaks[noise_free.definition.num_optima] = drawn
    return _Instance(x_opt, rotations, peaks)


def _value(function: _Function, x: Array, instance: _Instance) -> Array:
    """Return the noise-free value, which is also the regret, since the least value is 0."""
    return _evaluated(function, x, instance, None)


def _noisy(function: _Function, x: Array, instance: _Instance, key: Array) -> Array:
    return _evaluated(function, x, instance, key)


@jax.jit  # With jit, the functions are traced once for all problems of a suite.
def _evaluated(function: _Function, x: Array, instance: _Instance, key: Array | None) -> Array:
    def branch(
        problem: bbobax.BBOBProblem, x: Array, instance: _Instance, key: Array | None
    ) -> Array:
        params = _params(problem, instance)
        if key is None:
            value, penalty = problem._value(x, params)
            return value + penalty
        return problem.evaluate(key, x, params).fitness

    return function.selected(branch, x, instance, key)
