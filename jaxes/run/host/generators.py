"""Gives fresh random numbers to an objective that has been copied into a worker.

A copy of a generator starts where the original stood. So the copies in all workers would draw the
same numbers, and the search would fit that one sample. Each copy is therefore seeded again for each
call, from the call's key and from the state in which the copy arrived.
"""

import contextlib
import hashlib
import os
import pickle
import random
from collections.abc import Iterable
from typing import Any

import cloudpickle
import numpy as np

Generator = np.random.Generator | np.random.RandomState | random.Random


def among(values: Iterable) -> list[Generator]:
    """Return the values that are generators. `SystemRandom` is left out, since it has no state."""
    generators = (value for value in values if isinstance(value, Generator))
    return [each for each in generators if not isinstance(each, random.SystemRandom)]


def within(holder: Any) -> list[Generator]:
    """Return the generators that pickling `holder` would copy."""
    found = []

    class Finder(cloudpickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            found.extend(among([part]))
            return super().reducer_override(part)

    # If the holder cannot be pickled, the pool will report that.
    with open(os.devnull, "wb") as nowhere, contextlib.suppress(Exception):
        Finder(nowhere).dump(holder)
    return found


def entropy_of(generator: Generator) -> int:
    """Return a number that stands for the generator's state, and so for the user's own seed."""
    return int.from_bytes(hashlib.sha256(pickle.dumps(generator)).digest())


def reseed(generator: Generator, entropy: list[int]) -> None:
    """Seed the generator in place, so that all who hold it draw from the new stream."""
    seed = np.random.SeedSequence(entropy)
    if isinstance(generator, np.random.Generator):
        bits: Any = generator.bit_generator
        bits.__setstate__(type(bits)(seed).__getstate__())  # This renews what `spawn` gives too.
    elif isinstance(generator, np.random.RandomState):
        generator.seed(seed.generate_state(8))
    else:
        generator.seed(seed.generate_state(8).tobytes())
