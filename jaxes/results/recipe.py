"""A strategy as JSON text, so that a result can say how it was made."""

import dataclasses
import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxes.core.pytree import is_array, is_traced
from jaxes.core.strategy import Strategy


def _plain(value: Any) -> Any:
    if isinstance(value, Strategy):
        options = {f.name: _plain(getattr(value, f.name)) for f in dataclasses.fields(value)}  # type: ignore[arg-type]
        return {"strategy": type(value).__name__, "options": options}
    if is_traced(value):
        return None
    return np.asarray(value).tolist() if is_array(value) else value


def to_recipe(strategy: Strategy) -> str:
    return json.dumps(_plain(strategy))


def of_version_1(recipe: str) -> str:
    """What this recipe meant in format version 1."""
    return recipe.replace('"NoisyCMA"', '"NoisyCMA1"')


def _descendants(kind: type) -> Iterator[type]:
    children: list[type] = kind.__subclasses__()
    for child in children:
        yield child
        yield from _descendants(child)


def from_recipe(recipe: str) -> Strategy:
    def build(entry: dict) -> Any:
        if set(entry) != {"strategy", "options"}:
            return entry
        for kind in _descendants(Strategy):
            if kind.__name__ == entry["strategy"]:
                return kind(**entry["options"])
        raise ValueError(
            f"The strategy {entry['strategy']} is unknown. Import it, or upgrade jaxes."
        )

    return json.loads(recipe, object_hook=build)
