"""A strategy as JSON text, so that a result can say how it was made."""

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

_TRACED = "(traced)"  # in place of a value that was not known
_OWN = "your "  # begins the name of a user's class, which a file cannot hold


def _plain(value: Any) -> Any:
    if isinstance(value, Algorithm):
        options = {f.name: _plain(getattr(value, f.name)) for f in dataclasses.fields(value)}  # type: ignore[arg-type]
        prefix = _OWN if isinstance(value, BasicStrategy) else ""
        return {"strategy": prefix + type(value).__name__, "options": options}
    if is_traced(value):
        return _TRACED
    return np.asarray(value).tolist() if is_array(value) else value


def strategy_to_json(strategy: Algorithm) -> str:
    def described(value: Any) -> str:
        return re.sub(r" at 0x\w+", "", repr(value))

    return json.dumps(_plain(strategy), default=described)


def is_own(strategy_json: str) -> bool:
    """Whether it needs a class that only the user has."""
    return f'"strategy": "{_OWN}' in strategy_json


def shown(strategy_json: str) -> str:
    def show(entry: dict) -> Any:
        if set(entry) != {"strategy", "options"}:
            return entry
        return f"{entry['strategy']}({', '.join(f'{k}={v}' for k, v in entry['options'].items())})"

    return json.loads(strategy_json, object_hook=show)


def traced_options(strategy_json: str) -> list[str]:
    """`strategy_from_json` gives these their defaults."""
    return re.findall(rf'"(\w+)": "{re.escape(_TRACED)}"', strategy_json)


def agrees(stored: str, asked: str) -> bool:
    """Whether the strategies are the same, as far as the stored one is known."""

    def same(a: Any, b: Any) -> bool:
        if isinstance(a, dict) and isinstance(b, dict):
            return all(same(a[name], b.get(name)) for name in a)
        return a in (_TRACED, b)

    return same(json.loads(stored), json.loads(asked))


def _descendants(kind: type) -> Iterator[type]:
    children: list[type] = kind.__subclasses__()
    for child in children:
        if child is not BasicStrategy:
            yield child
            yield from _descendants(child)


def strategy_from_json(strategy_json: str) -> Any:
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
