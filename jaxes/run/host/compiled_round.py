"""The compiled call of a run that is stepped from the host: tell one round, and ask the next."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.outputs import Outputs
from jaxes.core.rounds import Sizes, rows_from
from jaxes.core.step import keys_of, step
from jaxes.run.xla import ProgramKind, cpu_options
from jaxes.utils.packing import Packing
from jaxes.wrappers.constraints.wrapper import probes_of
from jaxes.wrappers.stack import wrapped

_HELD_NUMBERS = 2**24  # a round with more is drawn block by block
_SMALL_BLOCK = 2**14  # numbers
_LEAST_CAPACITY, _CAPACITY_STEP = 64, 8


def shape_for(sizes: Sizes, n: int, size: int) -> tuple[int, int]:
    """The capacity and the block that serve a round of `size`."""
    steps = math.ceil(math.log2(max(size / _LEAST_CAPACITY, 1)) / math.log2(_CAPACITY_STEP))
    capacity = sizes.fixed or min(_LEAST_CAPACITY * _CAPACITY_STEP**steps, sizes.most)
    block = (
        capacity
        if sizes.whole
        else min(capacity, 1 << max(1, (_HELD_NUMBERS // n).bit_length() - 1))
    )
    return -(-capacity // block) * block, block


class CompiledRound:
    """For a packed (strategy, budget, state), and rounds of one capacity.

    A round that is held whole is drawn once, and its sample is handed back with its values.
    """

    def __init__(self, packing: Packing, capacity: int, block: int, on_cpu: bool) -> None:
        self.packing, self.capacity, self.block = packing, capacity, block
        self.sample = jax.jit(self._sample)
        blank = [np.zeros(*kind) for kind in zip(packing.shapes, packing.dtypes, strict=True)]
        packed = packing.pack(blank, np)
        like = self.sample.eval_shape(packed, np.int32(0))
        self._held = Packing.of(like) if block == capacity else None
        self.nothing_held = None
        if self._held:
            self.nothing_held = self._held.pack(jax.tree.map(_zeros, like), np)
        small = on_cpu and like[0].size <= _SMALL_BLOCK
        options = cpu_options(ProgramKind.QUICK) if small else None
        self.take = jax.jit(self._take, compiler_options=options)
        self.points, self.probes = jax.jit(self._points), jax.jit(self._probes)

    def _sample(self, packed: dict[str, Array], first: Array) -> tuple:
        strategy, _, state = self.packing.unpack(packed)
        return wrapped(strategy, state).sample(state, rows_from(first, self.block))

    def _points(self, packed: dict[str, Array], first: Array) -> Array:
        return self.packing.unpack(packed)[2].space.decode(self.sample(packed, first)[0])

    def _probes(self, packed: dict[str, Array]) -> Array:
        strategy, _, state = self.packing.unpack(packed)
        return state.space.decode(probes_of(wrapped(strategy, state), state))

    def _take(
        self, packed: dict, held: dict | None, message: Array, g: Array | None, aux: Array | None
    ) -> tuple:
        """Tell `message[1:]` if `message[0]` says so, and ask. `g` holds the constraints' values,
        and `aux` each row's aux and then its constraints. A row that the memory knows is NaN.

        Gives the new `packed` and `held`, the points if they are held, and words: the round's size,
        the counts of evaluations and of rounds, the keys, and with a memory the rows that it knows.
        """
        algorithm, budget, state = self.packing.unpack(packed)
        strategy = wrapped(algorithm, state)
        values = message[1:]
        sides = () if aux is None else jnp.split(aux, [len(state.best.aux.values)], axis=1)
        state, _ = step(
            strategy,
            state,
            Outputs(values, *sides)._replace(recalled=jnp.isnan(values)),
            capacity=self.capacity,
            block=self.block,
            active=message[0] > 0,
            constraints=g,
            sample=self._held.unpack(held) if self._held and held else None,
        )
        state = budget.settle(algorithm, state)
        size = jnp.where(state.running, strategy.round_size(state), 0)
        keys = keys_of(strategy, state, rows_from(0, self.capacity))
        counts = jnp.stack([jnp.uint32(size), state.num_evals, state.num_rounds])
        words = jnp.concatenate([counts, jax.random.key_data(keys).ravel()])
        packed = self.packing.pack((algorithm, budget, state), jnp)
        if not self._held:
            return packed, None, None, words
        sample = strategy.sample(state, rows_from(0, self.block))
        x = state.space.decode(sample[0])
        if (known := strategy.known_rows(state, x)) is not None:
            words = jnp.append(words, known.astype(words.dtype))
        return packed, self._held.pack(sample, jnp), x, words


def _zeros(like: jax.ShapeDtypeStruct) -> np.ndarray:
    return np.zeros(like.shape, like.dtype)


compiled_round_for = functools.lru_cache(maxsize=64)(CompiledRound)
