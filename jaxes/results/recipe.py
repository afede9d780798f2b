"""A strategy as JSON text, so that a result can say how it was made."""

import dataclasses
import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxes.core.hooks import Hooks
from jaxes.core.pytree import is_array, is_traced

_TRACED = "(traced)"  # in place of a value that was not known


def _plain(value: Any) -> Any:
    if isinstance(value, Hooks):
        options = {f.name: _plain(getattr(value, f.name)) for f in dataclasses.fields(value)}  # type: ignore[arg-type]
        return {"strategy": type(value).__name__, "options": options}
    if is_traced(value):
        return _TRACED
    return np.asarray(value).tolist() if is_array(value) else value


def to_recipe(strategy: Hooks) -> str:
    return json.dumps(_plain(strategy))


def inner_recipe(recipe: str) -> str:
    """Of the strategy that restarts wrap; without restarts, `recipe` itself."""
    entry = json.loads(recipe)
    return json.dumps(entry["options"]["strategy"]) if entry["strategy"] == "Restarting" else recipe


def traced_options(recipe: str) -> list[str]:
    """`from_recipe` gives these their defaults."""
    return re.findall(rf'"(\w+)": "{re.escape(_TRACED)}"', recipe)


def agrees(stored: str, asked: str) -> bool:
    """Whether the strategies are the same, as far as the stored one is known."""

    def same(a: Any, b: Any) -> bool:
        if isinstance(a, dict) and isinstance(b, dict):
            return all(same(a[name], b.get(name)) for name in a)
        return a in (_TRACED, b)

    return same(json.loads(stored), json.loads(asked))


def of_version_1(recipe: str) -> str:
    """What this recipe meant in format version 1."""
    return recipe.replace('"NoisyCMA"', '"NoisyCMA1"')


def _descendants(kind: type) -> Iterator[type]:
    children: list[type] = kind.__subclasses__()
    for child in children:
        yield child
        yield from _descendants(child)


def from_recipe(recipe: str) -> Any:
    def build(entry: dict) -> Any:
        if set(entry) != {"strategy", "options"}:
            return entry
        for kind in _descendants(Hooks):
            if kind.__name__ == entry["strategy"]:
                return kind(**{k: v for k, v in entry["options"].items() if v != _TRACED})
        raise ValueError(
            f"The strategy {entry['strategy']} is unknown. Import it, or upgrade jaxes."
        )

    return json.loads(recipe, object_hook=build)
