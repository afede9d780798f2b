"""Lets old pickles find the classes that they name, and brings what they hold up to date."""

import importlib
import sys
import types
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxes.core.precision import enable_x64
from jaxes.core.pytree import Fields, named
from jaxes.core.space.space import Space, Start
from jaxes.core.state import State
from jaxes.engine.host.optimizer import Optimizer, options_of
from jaxes.engine.packing import Packing
from jaxes.layers.handover import Stored, restored
from jaxes.layers.integers import Integers
from jaxes.layers.poll import with_poll
from jaxes.layers.restarts.restarting import Attempt, Restarts
from jaxes.models.drift import Drift
from jaxes.models.tail import Tail
from jaxes.results.recipe import in_todays_names
from jaxes.results.result import Result
from jaxes.strategies.diagonal_es import DiagonalES
from jaxes.strategies.mirrored.state import MirroredState, tested_coordinates
from jaxes.strategies.noisy_cma import NoisyCMA
from jaxes.strategies.surrogate_cma import SurrogateCMA


class _Record(Fields):
    """Stands in for a class that is gone."""

    __setstate__ = dict.update


class _Restarts(_Record): ...


class _NoisyCMA(_Record): ...


class _DiagonalES(_Record): ...


class _SurrogateCMA(_Record): ...


class _Prior(NamedTuple):
    log_length: Any
    log_roughness: Any
    warp: Any


class _Deviations(NamedTuple):
    errors: Any
    priors: Any


class _Tuple(tuple):
    def __new__(cls, *fields: Any) -> "_Tuple":
        return super().__new__(cls, fields)


_SUCCESSORS: dict[type, Any] = {_NoisyCMA: NoisyCMA(), _DiagonalES: DiagonalES()}
_MOVED = {
    "core.box": "core.space.box",
    "core.layout": "core.space.layout",
    "core.repeats": "models.repeats",
    "engine.history": "results.history",
    "engine.optimizer": "engine.host.optimizer",
    "engine.result": "results.result",
    **{f"engine.{name}": f"engine.inputs.{name}" for name in ("objective", "place", "variants")},
    **{f"core.restarts.{n}": f"layers.restarts.{n}" for n in ("progress", "race", "schedule")},
    **{
        f"core.constraints.{n}": f"layers.constraints.{n}"
        for n in ("lagrangian", "limits", "repair")
    },
}
_FIRST_PARTS = dict.fromkeys(("NoiseGauge", "RunningOptimum", "SkewTest"), _Record)
_MEMBERS: dict[str, dict[str, Any]] = {
    "core.space": {"Space": Space, "Start": Start},
    "core.restarts.restarting": {"RestartState": _Restarts, "Attempt": Attempt},
    "engine.captures": {"Pinned": _Record},
    "engine.request": {"Request": _Record},
    "engine.stepper": {"Stepper": _Record, "_Packing": Packing, "_Round": _Tuple},
    "strategies.noisy_cma": {"NoisyCMAState": _NoisyCMA, "PairedState": _NoisyCMA},
    "strategies.diagonal_es": {"DiagonalESState": _DiagonalES},
    "strategies.surrogate_cma": {"SurrogateCMAState": _SurrogateCMA},
    "strategies.surrogate.state": {"SurrogateCMAState": _SurrogateCMA},
    "strategies.surrogate.noise": {"Noise": _Record},
    "models.taylor": {"Prior": _Prior},
    "models.regression": {"Deviations": _Deviations},
    "models.evidence": {"Evidence": _Record},
    "models.pairs": {"Blur": _Record},
    "models.slope": {"Heading": _Record},
    **{f"models.{name.lower()}": {name: _Record} for name in ("Average", "Baseline", "Ceiling")},
    "released.noisy_cma_1": {"NoisyCMA1State": _NoisyCMA},
    **{
        f"{p}.{n}": _FIRST_PARTS for p in ("models", "released") for n in ("noise_gauge", "optimum")
    },
}


def _upgraded(state: State) -> State:
    if isinstance(old := state.search, _Restarts):
        parts = {name: part for name, part in old.items() if name != "total"}
        layer = Restarts(**parts | {"current": replace(old.current, search=None)})
        state = replace(state, search=old.current.search, restarts=layer)
    if state.space.has_integers:
        state = replace(state, integers=Integers())
    state = with_poll(state)
    search, kind = state.search, type(state.search)
    if kind is _SurrogateCMA:
        successor: Any = SurrogateCMA(search.archive.values.shape[-1])
    elif (successor := _SUCCESSORS.get(kind)) is None:
        return state

    def stored(node: Any) -> Any:
        return Stored(named(node)) if type(node) is kind else node

    return restored(jax.tree.map(stored, state, is_leaf=lambda n: type(n) is kind), successor)


def _read_state(self: State, fields: dict[str, Any]) -> None:
    State.__init__(self, **(fields if "restarts" in fields else vars(_upgraded(State(**fields)))))


def _read_mirrored(self: MirroredState, fields: dict[str, Any]) -> None:
    """A search of version 3 begins the tests for a bias. It may have a leading run axis."""
    mean: Any = np.zeros_like(fields["mean"])
    variance: Any = np.zeros_like(fields["sigma"])
    none = Drift(mean[..., tested_coordinates(mean.shape[-1])], variance)
    vars(fields["noise"]).setdefault("pair_level", variance)
    vars(self).update({"asymmetry": none, "tail": Tail.empty(none)} | fields)


def _read_result(self: Result, fields: dict[str, Any]) -> None:
    fields["recipe"] = in_todays_names(fields["recipe"])
    Result.__init__(self, **fields)


def _read_optimizer(self: Optimizer, state: dict, as_today: Any = Optimizer.__setstate__) -> None:
    """One of version 1 holds the call's arguments, the history, and the state in packed form."""
    if "_request" in state:
        request, stepper = state.pop("_request"), state["_stepper"]
        (packed, _, _, values, num_evals), runs = stepper.round, stepper.runs
        _, goal, latest = stepper._packing.unpack(packed)
        with enable_x64(stepper.x64):
            runs.states = jax.tree.map(lambda leaf: leaf[None], _upgraded(latest))
            runs.pending = values[None]
            result = runs.result(request.recipe, max(1, num_evals))
        options = options_of(request.start, request.maximize, goal, state["_budgeted"])
        state["_options"] = options | {"metrics": request.metrics, "resume": result}
    as_today(self, state)


def install() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"jaxes.{old}"] = importlib.import_module(f"jaxes.{new}")
    importlib.import_module("jaxes.released.noisy_cma_1")
    for name, members in _MEMBERS.items():
        module = sys.modules.setdefault(f"jaxes.{name}", types.ModuleType(f"jaxes.{name}"))
        vars(module).update(members)
    readers: dict[type, Any] = {
        State: _read_state,
        Result: _read_result,
        Optimizer: _read_optimizer,
    }
    readers[MirroredState] = _read_mirrored
    for kind, reader in readers.items():
        kind.__setstate__ = reader  # type: ignore[attr-defined]
