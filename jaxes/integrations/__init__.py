"""Adapters for evosax, optax, Optuna and SciPy. Each imports its library when it is imported."""

import importlib
from types import ModuleType


def __getattr__(name: str) -> ModuleType:
    if name in ("evosax", "optax", "optuna", "scipy"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
