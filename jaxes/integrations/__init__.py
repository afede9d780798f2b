"""Adapters for optax, SciPy and Optuna. Each imports its library, and only when it is imported."""

import importlib
from types import ModuleType


def __getattr__(name: str) -> ModuleType:
    if name in ("optax", "optuna", "scipy"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
