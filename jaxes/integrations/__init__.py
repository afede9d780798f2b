"""Adapters between jaxes and bbobax, evosax, optax, Optuna and SciPy.

Each adapter imports its library, so an adapter is itself imported only when it is first used.
"""

import importlib
from types import ModuleType


def __getattr__(name: str) -> ModuleType:
    if name in ("bbob", "evosax", "optax", "optuna", "scipy"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
