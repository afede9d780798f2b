"""Converts a strategy to JSON text and back, so that a result can say how it was made.

The text has the form `{"strategy": name, "options": {...}}`. An option may be a strategy itself.
"""

import dataclasses
import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxes.core.algorithm import Algorithm
from jaxes.strategies.base import Strategy
from jaxes.strategies.basic import BasicStrategy
from jaxes.utils.pytree import is_array, is_traced

_TRACED = "(traced)"  # This stands for an option whose value was unknown under jit or vmap.
_OWN = "your "  # This is put before the name of a user's class, whose code a file cannot hold.


def _plain(value: Any) -> Any:
    """Return a strategy, or one of its options, as the dicts, lists and numbers of JSON."""
    if isinstance(value, Algorithm):
        options = {f.name: _plain(getattr(value, f.name)) for f in dataclasses.fields(value)}  # type: ignore[arg-type]
        prefix = _OWN if isinstance(value, BasicStrategy) else ""
        return {"strategy": prefix + type(value).__name__, "options": options}
    if is_traced(value):
        return _TRACED
    return np.asarray(value).tolist() if is_array(value) else value


def strategy_to_json(strategy: Algorithm) -> str:
    """Return the strategy as JSON text. An option that JSON cannot hold appears as its repr."""

    def described(value: Any) -> str:
        # A memory address would make the text differ between processes.
        return re.sub(r" at 0x\w+", "", repr(value))

    return json.dumps(_plain(strategy), default=described)


def is_own(strategy_json: str) -> bool:
    """Return whether the strategy needs a class of the user's own, and so cannot be rebuilt."""
    return f'"strategy": "{_OWN}' in strategy_json


def shown(strategy_json: str) -> str:
    """Return the strategy as it would be written in code, for use in a message."""

    def show(entry: dict) -> Any:
        if set(entry) != {"strategy", "options"}:
            return entry
        return f"{entry['strategy']}({', '.join(f'{k}={v}' for k, v in entry['options'].items())})"

    return json.loads(strategy_json, object_hook=show)


def traced_options(strategy_json: str) -> list[str]:
    """Return the names of the traced options, to which `strategy_from_json` gives defaults."""
    return re.findall(rf'"(\w+)": "{re.escape(_TRACED)}"', strategy_json)


def option_in(strategy_json: str, name: str) -> Any:
    """Return an option of the strategy or of one that it wraps, or None if there is none."""
    entry = json.loads(strategy_json)
    while isinstance(entry, dict) and name not in entry["options"]:
        entry = entry["options"].get("strategy")
    return entry["options"][name] if isinstance(entry, dict) else None


def agrees(stored: str, asked: str) -> bool:
    """Return whether two JSON texts describe the same strategy, as far as the stored one is known.

    An option that the `stored` text lacks, or that was traced, agrees with any value.
    """

    def same(a: Any, b: Any) -> bool:
        if isinstance(a, dict) and isinstance(b, dict):
            return all(same(a[name], b.get(name)) for name in a)
        return a in (_TRACED, b)

    return same(json.loads(stored), json.loads(asked))


def _descendants(kind: type) -> Iterator[type]:
    """Yield all subclasses of `kind` at any depth, except `BasicStrategy` and its subclasses."""
    children: list[type] = kind.__subclasses__()
    for child in children:
        if child is not BasicStrategy:
            yield child
            yield from _descendants(child)


def strategy_from_json(strategy_json: str) -> Any:
    """Rebuild a strategy. Raise a ValueError if its class is the user's own, or is not imported."""
    if is_own(strategy_json):
        raise ValueError(
            f"The run was made with {shown(strategy_json)}, whose code it does not hold. Pass that "
            "strategy again."
        )

    def build(entry: dict) -> Any:
        if set(entry) != {"strategy", "options"}:
            return entry
        for kind in _descendants(Strategy):
            if kind.__name__ == entry["strategy"]:
                return kind(**{k: v for k, v in entry["options"].items() if v != _TRACED})
        raise ValueError(
            f"The strategy {entry['strategy']} is unknown. Import it, or upgrade jaxes."
        )

    return json.loads(strategy_json, object_hook=build)
