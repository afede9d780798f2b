"""Variational circuits on five qubits. An evaluation measures a few shots, which share no luck."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from benchmarks.problems.task import Task

_QUBITS, _SHOTS = 5, 16
_SPINS = 1 - 2 * np.array(list(np.ndindex((2,) * _QUBITS)))  # of each outcome
_BONDS = _SPINS[:, 1:] * _SPINS[:, :-1]
_CZ = np.prod(np.minimum(_SPINS[:, 1:] + _SPINS[:, :-1] + 1, 1), axis=1)  # between all neighbours


def _rotate(state: Array, angles: Array, axis: complex = 1) -> Array:
    """Each qubit by its angle: about y, or with the axis −i about x."""

    def first_qubit(state: Array, angle: Array) -> tuple[Array, None]:
        (a, b), cos, sin = state.reshape(2, -1), jnp.cos(angle / 2), axis * jnp.sin(angle / 2)
        return jnp.stack([cos * a - jnp.conj(sin) * b, sin * a + cos * b], 1).ravel(), None

    return lax.scan(first_qubit, state, jnp.broadcast_to(angles, _QUBITS))[0]


def _measured(states: Callable, values: np.ndarray, x0: np.ndarray, sigma0: float) -> Task:
    """`states(x)` has a row for each basis, and `values` says what its outcomes cost."""

    def cost(x: Array, key: Array) -> Array:
        below = jnp.cumsum(abs(states(x)) ** 2, axis=1)[:, :-1]
        passed = jax.random.uniform(key, (_SHOTS, len(values), 1)) > below
        return jnp.sum(passed * np.diff(values)) / _SHOTS + values[:, 0].sum()

    def expected(x: Array) -> Array:
        return jnp.sum(abs(states(x)) ** 2 * values)

    return Task(cost, x0, sigma0, 5000, expected, can_share=False)


def max_cut() -> Task:
    """QAOA with three layers, on a weighted complete graph."""
    weights = np.triu(np.random.default_rng(0).uniform(size=(_QUBITS, _QUBITS)), 1)
    energy = np.sum(_SPINS @ weights * _SPINS, axis=1)

    def layer(state: Array, angles: Array) -> tuple[Array, None]:
        return _rotate(state * jnp.exp(-1j * angles[0] * energy), angles[1], -1j), None

    even = jnp.full(2**_QUBITS, 2 ** (-_QUBITS / 2), jnp.complex64)
    x0 = np.tile([0.1, -0.1], 3)
    return _measured(
        lambda x: lax.scan(layer, even, x.reshape(3, 2))[0][None], energy[None], x0, 0.3
    )


def _eigensolver(layers: int, in_z: np.ndarray, in_x: np.ndarray) -> Task:
    def states(x: Array) -> Array:
        zeros, rows = jnp.eye(2**_QUBITS)[0], x.reshape(layers, _QUBITS)
        state = lax.scan(lambda state, row: (_rotate(_CZ * state, row), None), zeros, rows)[0]
        return jnp.stack([state, _rotate(state, -np.pi / 2)])

    x0 = np.random.default_rng(layers).normal(0, 0.5, layers * _QUBITS)
    return _measured(states, np.stack([in_z, in_x]), x0, 0.5)


def ising_chain() -> Task:
    """The ground state in a transverse field."""
    return _eigensolver(3, -_BONDS.sum(axis=1), -_SPINS.sum(axis=1))


def ghz_state() -> Task:
    """By the sum of its stabilisers."""
    return _eigensolver(4, -_BONDS.sum(axis=1), -2 * _SPINS.prod(axis=1))
