"""Lets `flax.serialization` store a `State`, which it can only do for a class that it knows."""

import functools
import importlib.util

from jaxes.core.state import State
from jaxes.utils.pytree import filled, named


@functools.cache
def register_with_flax() -> None:
    """Register `State` if Flax is installed. That takes time, so importing jaxes does not do it."""
    if importlib.util.find_spec("flax"):
        from flax import serialization

        serialization.register_serialization_state(State, named, filled, override=True)
