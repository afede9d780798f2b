"""Keeps a forked worker from using JAX.

A process that is forked from one that runs JAX lacks JAX's threads, and would wait for them for
ever. This module notices such a fork, so that the worker can raise a clear error instead.
"""

import contextlib
import os
from collections.abc import Iterator

from jaxes.utils import internals, settings

_REFUSAL = (
    "This worker was forked from a process that runs JAX, so it cannot use JAX, as an objective "
    "with a `key` must. Pass a count as workers, or make the pool with "
    'mp_context=multiprocessing.get_context("spawn").'
)
# The parent notes before each fork whether JAX has started, and the child inherits that note.
_had_started = _is_unsafe = False


def _before_fork() -> None:
    global _had_started
    _had_started = internals.has_started()


def _in_child() -> None:
    global _is_unsafe
    _is_unsafe = _had_started


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)


def is_unsafe() -> bool:
    """Return whether this process was forked from one in which JAX had started."""
    return _is_unsafe


@contextlib.contextmanager
def refusing_jax(needs_jax: bool) -> Iterator[None]:
    """Raise a ValueError if JAX is used within this context, or at once if `needs_jax`."""
    if needs_jax:
        raise ValueError(_REFUSAL)
    try:
        with settings.with_options({"jax_no_tracing": True, "jax_no_execution": True}):
            yield
    except RuntimeError as error:
        if "no_tracing" in str(error) or "no_execution" in str(error):
            raise ValueError(_REFUSAL) from error
        raise
