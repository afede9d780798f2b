"""The compiled call of a run that is stepped from the host: tell one round, and ask for the next.

A compiled call costs time for each array that goes in or out. So the run travels *packed*, as one
vector for each dtype, and the small inputs and outputs are joined into one vector each.
"""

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
from jaxes.utils.packing import Packed, Packing
from jaxes.utils.pytree import PyTree
from jaxes.wrappers.constraints.wrapper import probes_of
from jaxes.wrappers.stack import wrapped

_HELD_NUMBERS = 2**24  # A round whose points have more numbers than this is drawn block by block.
_SMALL_BLOCK = 2**14  # A block with at most this many numbers gets XLA's options for small arrays.
_LEAST_CAPACITY = 64  # This is the first capacity for rounds whose size varies.
_CAPACITY_STEP = 8  # Each further capacity is this many times larger, so that few are compiled.


def shape_for(sizes: Sizes, n: int, size: int) -> tuple[int, int]:
    """Return the capacity and the rows of a block, for a round of `size` points of `n` numbers.

    The *capacity* is the number of rows that the arrays have room for. It is a multiple of the
    block, and equals the block if the round is held whole.
    """
    steps = math.ceil(math.log2(max(size / _LEAST_CAPACITY, 1)) / math.log2(_CAPACITY_STEP))
    capacity = sizes.fixed or min(_LEAST_CAPACITY * _CAPACITY_STEP**steps, sizes.most)
    # The largest block is the largest power of two that fits, but has at least two rows.
    largest_block = 1 << max(1, (_HELD_NUMBERS // n).bit_length() - 1)
    block = capacity if sizes.whole else min(capacity, largest_block)
    return -(-capacity // block) * block, block


class CompiledRound:
    """The compiled functions for the rounds of one capacity.

    Each function takes the run as a packed tuple of its strategy, its budget and its state. A round
    that is held whole is drawn only once: the caller keeps its sample, and hands it back with the
    values.

    Attributes:
        packing: How the run is packed.
        capacity: The number of rows that the arrays have room for.
        block: The number of rows that are drawn at a time.
        blank_sample: Zeros in the form of a packed sample, for a call that tells nothing. It is
            None if rounds are drawn block by block.
        sample: `_sample`, compiled.
        tell_and_ask: `_step`, compiled.
        points: `_points`, compiled.
        probes: `_probes`, compiled.
    """

    def __init__(self, packing: Packing, capacity: int, block: int, on_cpu: bool) -> None:
        self.packing = packing
        self.capacity = capacity
        self.block = block
        self.sample = jax.jit(self._sample)

        blank = [np.zeros(*kind) for kind in zip(packing.shapes, packing.dtypes, strict=True)]
        packed = packing.pack(blank, np)
        sample_shapes = self.sample.eval_shape(packed, np.int32(0))
        self._sample_packing = Packing.of(sample_shapes) if block == capacity else None
        self.blank_sample = None
        if self._sample_packing:
            self.blank_sample = self._sample_packing.pack(jax.tree.map(_zeros, sample_shapes), np)

        is_small = on_cpu and sample_shapes[0].size <= _SMALL_BLOCK
        options = cpu_options(ProgramKind.QUICK) if is_small else None
        self.tell_and_ask = jax.jit(self._step, compiler_options=options)
        self.points = jax.jit(self._points)
        self.probes = jax.jit(self._probes)

    def _sample(self, packed: Packed, first: Array) -> tuple[Array, PyTree]:
        """Return the strategy's points and draws for the block that begins at row `first`."""
        strategy, _, state = self.packing.unpack(packed)
        return wrapped(strategy, state).sample(state, rows_from(first, self.block))

    def _points(self, packed: Packed, first: Array) -> Array:
        """Return the points of that block, flat and in the user's coordinates."""
        _, _, state = self.packing.unpack(packed)
        return state.space.decode(self.sample(packed, first)[0])

    def _probes(self, packed: Packed) -> Array:
        """Return the further points at which the open round needs the constraints alone."""
        strategy, _, state = self.packing.unpack(packed)
        return state.space.decode(probes_of(wrapped(strategy, state), state))

    def _step(
        self,
        packed: Packed,
        held: Packed | None,
        message: Array,
        g: Array | None,
        aux: Array | None,
        carry: list[Array] | None,
        regrets: Array | None,
    ) -> tuple:
        """Take a step: tell the open round its values, if there are any, and ask for the next.

        Args:
            packed: The run.
            held: The packed sample of the open round, if rounds are held whole.
            message: A flag for whether there are values to tell, and then the value of each row.
                NaN marks a row whose value the run's `Memory` knows.
            g: The constraints' values at the rows and then at the probes, if there are constraints.
            aux: For each row, its flat aux and then the values of `aux_constraints`.
            carry: The leaves that `update_carry` has returned for this round, if it has any.
            regrets: The noise-free regret that each row stands for, if the job asks for those.

        Returns:
            The new `packed` and `held`, the next round's points in the user's coordinates, and a
            vector of uint32 *words*. `held` and the points are None unless rounds are held whole.
            The words are, in this order: the size of the next round, the counts of evaluations and
            of rounds, the key data of each row, and, if the run has a `Memory`, a flag for each row
            that says whether its value is known.
        """
        algorithm, budget, state = self.packing.unpack(packed)
        strategy = wrapped(algorithm, state)
        values = message[1:]
        aux_and_g = () if aux is None else jnp.split(aux, [len(state.best.aux.values)], axis=1)
        state, _ = step(
            strategy,
            state,
            Outputs(values, *aux_and_g)._replace(recalled=jnp.isnan(values)),
            capacity=self.capacity,
            block=self.block,
            active=message[0] > 0,
            constraints=g,
            regrets=regrets,
            budget=budget,
            update_carry=None if carry is None else lambda *_: carry,
            sample=self._sample_packing.unpack(held) if self._sample_packing and held else None,
        )

        size = jnp.where(state.running, strategy.round_size(state), 0)
        keys = keys_of(strategy, state, rows_from(0, self.capacity))
        counts = jnp.stack([jnp.uint32(size), state.num_evals, state.num_rounds])
        words = jnp.concatenate([counts, jax.random.key_data(keys).ravel()])
        packed = self.packing.pack((algorithm, budget, state), jnp)
        if not self._sample_packing:
            return packed, None, None, words
        sample = strategy.sample(state, rows_from(0, self.block))
        x = state.space.decode(sample[0])
        if (known := strategy.known_rows(state, x)) is not None:
            words = jnp.append(words, known.astype(words.dtype))
        return packed, self._sample_packing.pack(sample, jnp), x, words


def _zeros(like: jax.ShapeDtypeStruct) -> np.ndarray:
    return np.zeros(like.shape, like.dtype)


# Runs of equal shapes share one `CompiledRound`, and so its compilations.
compiled_round_for = functools.lru_cache(maxsize=64)(CompiledRound)
