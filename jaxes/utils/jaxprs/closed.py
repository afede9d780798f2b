"""Treats a jaxpr and its constants alike in all supported versions of JAX.

Up to JAX 0.10, a `ClosedJaxpr` holds a `Jaxpr` and its constants. In later versions a `Jaxpr` holds
its own constants, and the other name is an alias that is due for removal.
"""

from collections.abc import Sequence
from typing import Any

from jax.extend import core
from jax.extend.core import Jaxpr

# A jaxpr with its constants, in the class that this version of JAX has for it.
Closed: Any = Jaxpr if hasattr(Jaxpr, "consts") else core.ClosedJaxpr


def parts(jaxpr: Any) -> tuple[Jaxpr, Sequence]:
    """Return the equations of an open or a closed jaxpr as a `Jaxpr`, and its constants."""
    return jaxpr if isinstance(jaxpr, Jaxpr) else jaxpr.jaxpr, getattr(jaxpr, "consts", ())


def as_function(jaxpr: Jaxpr) -> Any:
    """Return a function that evaluates a jaxpr without constants."""
    return core.jaxpr_as_fun(jaxpr if Closed is Jaxpr else Closed(jaxpr, ()))
