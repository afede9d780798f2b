"""Upgrades a state that an earlier release stored with a library such as Orbax."""

from jaxes.core.state import State
from jaxes.storage.migrations.upgrade import upgraded_state
from jaxes.storage.states import form_of
from jaxes.strategies.base import Strategy
from jaxes.utils.pytree import PyTree, named

__all__ = ["upgrade"]


def upgrade(stored: PyTree, strategy: Strategy, like: State) -> State:
    """Return today's form of a state that any release stored with a library such as Orbax.

    Args:
        stored: The nested dicts of arrays that the library restores when it gets no target.
        strategy: The one that made the state.
        like: What its `init` gives now, for the same `x0` and options.

    Examples:
        >>> import jaxes
        >>> from jaxes.released import upgrade
        >>> stored = checkpointer.restore(path)  # doctest: +SKIP
        >>> state = upgrade(stored, strategy, strategy.init(0, x0))  # doctest: +SKIP
    """
    form = form_of(like.space, like.random.key_kind, like.random.share_keys)
    return upgraded_state(form, like.space.layout, named(stored), None, strategy)
