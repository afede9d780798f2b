"""Opens a pickle of an earlier release, whose classes have moved or changed since.

A class that has only moved is looked up at its new place. Any other class of jaxes becomes a plain
record of its fields. The records of a `State`, a `Result` and an `Optimizer` are then converted,
through the same migrations as a saved file.
"""

import dataclasses
import functools
import os
import pickle
import pkgutil
from typing import Any, BinaryIO, NamedTuple

import jax
import numpy as np

from jaxes.core.algorithm import innermost
from jaxes.core.state import State
from jaxes.core.stored import map_stored_searches
from jaxes.lowrank.strategy import LowRankES
from jaxes.space.layout import Layout
from jaxes.storage.migrations.upgrade import upgraded_state
from jaxes.storage.migrations.version_2 import upgraded_strategy_json
from jaxes.storage.result import Result, summarise
from jaxes.storage.states import form_of
from jaxes.storage.strategy_json import is_own, strategy_from_json
from jaxes.storage.writing import real_path
from jaxes.strategies.base import Strategy
from jaxes.strategies.diagonal_es import DiagonalES
from jaxes.strategies.noisy_cma import NoisyCMA
from jaxes.strategies.surrogate.rows import NOISY_ROWS
from jaxes.strategies.surrogate_cma import SurrogateCMA
from jaxes.utils.precision import enable_x64
from jaxes.utils.pytree import PyTree, filled, is_array, named

# Modules whose classes are unchanged, by their old names within the package.
_MOVED_MODULES = {
    "core.box": "space.box",
    "core.layout": "space.layout",
    "core.space": "space.space",
    "core.repeats": "strategies.common.repeats",
    "engine.history": "storage.history",
    "engine.host.rows": "run.host.rows",
    "models.archive": "strategies.common.archive",
    "models.gaussian_process": "strategies.common.gaussian_process",
    "models.repeats": "strategies.common.repeats",
    "models.suffix_mean": "strategies.shamir_suffix_mean",
    "models.trend": "strategies.pc_cmsa_trend",
    "slope": "analysis.slope",
    "strategies.low_rank_es": "lowrank.strategy",
    "strategies.turns": "strategies.surrogate.turns",
} | {
    f"core.space.{name}": f"space.{name}"
    for name in ("box", "foreign", "layout", "scales", "space")
}
# Single classes that have moved, by their old names.
_MOVED_CLASSES = {
    "Amplitudes": "strategies.surrogate.taylor.Amplitudes",
    "NoisyCMA1": "strategies.noisy_cma.NoisyCMA",
    "Stored": "core.stored.StoredSearch",
    "_Packing": "utils.packing.Packing",
}
# Every other class of these old packages becomes a record.
_GONE = ("core.constraints", "core.restarts", "engine", "layers", "models", "released", "results")
# So do these classes, whose modules still exist.
_GONE_CLASSES = (
    "Aux",
    "NoisyCMAState",
    "PairedState",
    "DiagonalESState",
    "SurrogateCMAState",
    "_Search",
)


class _Record:
    """An object of a class that is gone. A subclass has the name of that class."""


class _Tuple(tuple):
    """A named tuple of a class that is gone."""

    def __new__(cls, *fields: Any) -> "_Tuple":
        return super().__new__(cls, fields)


# The migration of `SurrogateCMA` reads the fields of these two by name.
class _Prior(NamedTuple):
    log_length: Any
    log_roughness: Any
    warp: Any


class _Deviations(NamedTuple):
    errors: Any
    priors: Any


_TUPLES = {"Prior": _Prior, "Deviations": _Deviations, "_Round": _Tuple}


def load_pickle(path: str | os.PathLike | BinaryIO, strategy: Strategy | None = None) -> Any:
    """Open a pickle that this or an earlier release of jaxes wrote.

    Results, optimizers, states and Optuna studies come back in today's form, wherever they lie
    within the pickled object. Like `pickle.load`, this can run any code: open only files that you
    trust.

    Args:
        path: A file's path, or a binary file that is open for reading.
        strategy: The strategy of a `State` that was pickled alone. It is needed only for a
            `NoisyCMA` or `DiagonalES` of format version 1 or 2, with options of its own.

    Examples:
        >>> import io, pickle, jaxes
        >>> state = jaxes.CMA().init(0, [1.0, 2.0])
        >>> jaxes.load_pickle(io.BytesIO(pickle.dumps({"state": state})))["state"].x
        Array([1., 2.], dtype=float32)
    """
    if isinstance(path, str | os.PathLike):
        with real_path(path).open("rb") as file:
            return load_pickle(file, strategy)
    unpickler = _Unpickler(path)
    loaded = unpickler.load()

    # States within results have been converted. The others take a strategy from beside them.
    objects: list[Any] = list(unpickler.memo.copy().values())
    strategies = [strategy] if strategy else [one for one in objects if isinstance(one, Strategy)]
    for one in objects:
        if type(one) is _record_class("State"):
            _convert_state(one, strategies)
    return loaded


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if not module.startswith("jaxes."):
            return super().find_class(module, name)
        old = module.removeprefix("jaxes.")
        if name in _MOVED_CLASSES:
            return super().find_class(*f"jaxes.{_MOVED_CLASSES[name]}".rsplit(".", 1))
        is_gone = old not in _MOVED_MODULES and old.startswith(_GONE)
        is_gone |= (old, name) in (("core.state", "State"), ("strategies.surrogate.noise", "Noise"))
        if is_gone or name in _GONE_CLASSES:
            return _TUPLES.get(name) or _record_class(name)
        return super().find_class(f"jaxes.{_MOVED_MODULES.get(old, old)}", name)


@functools.cache
def _record_class(name: str) -> type:
    """Return the record class for objects of this name. A result or optimizer converts itself."""
    converters = {"State": _read_state, "Result": _convert_result, "Optimizer": _convert_optimizer}
    kind = type(name, (_Record,), {"__setstate__": converters[name]} if name in converters else {})

    def unflatten(static: tuple, leaves: list) -> _Record:
        _, fixed, names = static
        record = kind()
        vars(record).update(fixed, **dict(zip(names, leaves, strict=True)))
        return record

    def flatten(record: _Record) -> tuple[list, tuple]:
        return list(vars(record).values()), (kind, (), tuple(vars(record)))

    # An optimizer of format version 1 holds a pytree's structure, which names registered classes.
    jax.tree_util.register_pytree_node(kind, flatten, unflatten)
    return kind


def _become(record: Any, new: Any) -> None:
    """Turn the record into `new` in place, since other objects may refer to it already."""
    vars(record).clear()
    vars(record).update(vars(new))
    record.__class__ = type(new)


def _as_dicts(node: Any) -> PyTree:
    """Replace jaxes's objects by dicts of the fields that they have, which may not be today's."""
    is_ours = dataclasses.is_dataclass(node) and type(node).__module__.startswith("jaxes.")
    if isinstance(node, Layout):
        return None
    if is_ours or isinstance(node, _Record):
        return {name: _as_dicts(value) for name, value in vars(node).items()}
    return node


def _read_state(record: _Record, fields: dict[str, Any]) -> None:
    """A state of today's format is ready. An older one waits until its strategy is known."""
    vars(record).update(fields)
    if "wrappers" in fields:
        _become(record, State(**fields))


def _convert_state(old: Any, strategies: list[Strategy]) -> None:
    """Turn a state's record into a `State`. Its strategy may be among the `strategies`."""
    # In format version 2, the state of the restarts held the search.
    search = (
        old.search.current.search if type(old.search).__name__ == "RestartState" else old.search
    )
    strategy = _successor(search)
    if isinstance(strategy, NoisyCMA | DiagonalES) and isinstance(search, _Record):
        # The open round of such a retired algorithm depends on the user's options.
        alike = (one for one in strategies if type(innermost(one)) is type(strategy))
        strategy = next(alike, strategy)
    arrays = {path: leaf for path, leaf in named(_as_dicts(old)).items() if is_array(leaf)}
    form = form_of(old.space, old.key_kind, getattr(old, "share_keys", False))
    aux = getattr(old, "aux", None)
    state = upgraded_state(form, old.space.layout, arrays, aux and aux.layout, strategy)
    if strategy is None:  # The search's class is unchanged.
        state = map_stored_searches(functools.partial(filled, search), state)
    _become(old, state)


def _successor(search: Any) -> Strategy | None:
    """Return a strategy whose search has the right shapes, if the search's fields have changed."""
    if not type(search).__module__.startswith("jaxes."):
        return None
    match type(search).__name__:
        case "NoisyCMAState" | "NoisyCMA1State" | "PairedState" | "FullState":
            return NoisyCMA()
        case "DiagonalESState" | "DiagonalState":
            return DiagonalES()
        case "LowRankState":
            return LowRankES(rank=search.rank)
        case "SurrogateCMAState":
            return SurrogateCMA(search.archive.values.shape[-1])
        case "ModelState":
            return SurrogateCMA(search.rows.values.shape[-1] - NOISY_ROWS)
    return None


def _convert_state_of(state: Any, strategy_json: str) -> None:
    if isinstance(state, _Record):
        _convert_state(state, [] if is_own(strategy_json) else [strategy_from_json(strategy_json)])


def _convert_result(record: _Record, fields: dict[str, Any]) -> None:
    strategy_json = upgraded_strategy_json(fields.pop("recipe"))
    _convert_state_of(fields["state"], strategy_json)
    _become(record, Result(**fields, strategy_json=strategy_json))


def _convert_optimizer(record: Any, fields: dict[str, Any]) -> None:
    """An optimizer pickles as the arguments that go on from its result, except in version 1."""
    if "_request" in fields:
        request = fields.pop("_request")
        fields["_options"] = _options_of_version_1(
            request, fields.pop("_stepper"), fields["_budgeted"]
        )
    # The optimizer lives above this package, so it is looked up as pickle would look it up.
    record.__class__ = pkgutil.resolve_name("jaxes:Optimizer")
    record.__setstate__(fields)


def _options_of_version_1(request: Any, stepper: Any, budgeted: bool) -> dict[str, Any]:
    """Such an optimizer held the call's arguments, the history, and its state in packed form."""
    packed, _, _, values, num_evals = stepper.round
    _, budget, state = stepper._packing.unpack(packed)
    strategy_json = upgraded_strategy_json(request.recipe)
    _convert_state_of(state, strategy_json)
    with enable_x64(stepper.x64):
        states = jax.tree.map(lambda leaf: np.array(leaf)[None], state)
        result = summarise(states, stepper.runs.log.history(max(1, num_evals)), strategy_json)
    result = dataclasses.replace(
        result,
        pending=values[None],
        num_evals=states.num_evals + np.sum(~np.isnan(values)),
        num_failed=states.num_failed + np.sum(np.isinf(values)),
    )
    return {
        "x0": request.start.layout.as_given(request.start.x),
        "maximize": request.maximize,
        "max_evals": int(budget.max_evals) if budgeted else None,
        "target": None if np.isnan(budget.target) else budget.target,
        "metrics": request.metrics,
        "resume": result,
    }
