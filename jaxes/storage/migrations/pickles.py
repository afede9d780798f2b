"""Lets old pickles find the classes that they name, and brings what they hold up to date."""

import importlib
import sys
import types
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxes.core.state import State
from jaxes.run.host.optimizer import Optimizer, options_of
from jaxes.space.space import Space, Start
from jaxes.storage.result import Result
from jaxes.storage.strategy_json import in_todays_names
from jaxes.strategies.diagonal_es import DiagonalES
from jaxes.strategies.mirrored.drift import Drift
from jaxes.strategies.mirrored.state import MirroredState, tested_coordinates
from jaxes.strategies.mirrored.tail import Tail
from jaxes.strategies.noisy_cma import NoisyCMA
from jaxes.strategies.surrogate_cma import SurrogateCMA
from jaxes.utils.packing import Packing
from jaxes.utils.precision import enable_x64
from jaxes.utils.pytree import Fields, named
from jaxes.wrappers.given_points import Stored, restored
from jaxes.wrappers.integers import Integers
from jaxes.wrappers.poll import with_poll
from jaxes.wrappers.restarts.wrapper import Attempt, Restarts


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
_TODAY = {
    "core.pytree": "utils.pytree",
    "core.checks": "utils.checks",
    "core.values": "utils.values",
    "core.settings": "utils.settings",
    "core.internals": "utils.internals",
    "core.precision": "utils.precision",
    "core.lanes": "utils.batching",
    "engine.packing": "utils.packing",
    "engine.compiled.cost": "utils.jaxprs.cost",
    "engine.compiled.programs": "utils.jaxprs.programs",
    "engine.compiled.callbacks": "utils.jaxprs.callbacks",
    "core.space.box": "space.box",
    "core.space.foreign": "space.foreign",
    "core.space.layout": "space.layout",
    "core.space.scales": "space.scales",
    "core.space.space": "space.space",
    "core.hooks": "core.algorithm",
    "core.layer": "core.wrapper",
    "core.rounds": "core.step",
    "core.factors": "lowrank.factors",
    "engine.compiled.low_rank": "lowrank.interpreter",
    "engine.compiled.factoring": "lowrank.obstacles",
    "strategies.low_rank_es": "lowrank.strategy",
    "engine.explaining": "run.explain",
    "models.drift": "strategies.mirrored.drift",
    "models.pairs": "strategies.mirrored.pairs",
    "models.tail": "strategies.mirrored.tail",
    "models.taylor": "strategies.surrogate.taylor",
    "models.trust_region": "strategies.surrogate.trust_region",
    "models.warp": "strategies.surrogate.warp",
    "models.robust": "strategies.common.robust",
    "models.repeats": "strategies.common.repeats",
    "models.counts": "strategies.common.counts",
    "models.archive": "strategies.common.archive",
    "models.gaussian_process": "strategies.common.gaussian_process",
    "strategies.turns": "strategies.surrogate.turns",
    "models.trend": "strategies.pc_cmsa_trend",
    "models.suffix_mean": "strategies.shamir_suffix_mean",
    "layers.beginning": "wrappers.stack",
    "layers.moving": "core.moving",
    "layers.retired": "storage.migrations.version_2",
    "layers.handover": "wrappers.given_points",
    "layers.restarts.restarting": "wrappers.restarts.wrapper",
    "layers.restarts.rounds": "wrappers.restarts.growth",
    "layers.constraints.limits": "wrappers.constraints.wrapper",
    "layers.constraints.checks": "wrappers.constraints.feasibility_test",
    "layers.constraints.prices": "wrappers.constraints.noisy_penalty",
    "layers.constraints.findings": "wrappers.constraints.summary",
    "layers.constraints.modelling": "core.modelling",
    "released.noisy_cma_1": "storage.migrations.version_1",
    "results.strategy_json": "storage.strategy_json",
    "engine.plan": "run.call",
    "engine.monitor": "run.monitor",
    "engine.inputs.request": "run.inputs.arguments",
    "engine.inputs.place": "run.inputs.hardware",
    "engine.inputs.origin": "run.inputs.starts",
    "engine.compiled.buckets": "run.compiled.buckets",
    "engine.host.turns": "run.host.compiled_round",
    "engine.host.output_reader": "run.host.output_reader",
    "engine.ctrl_c": "run.ctrl_c",
    "engine.evaluator": "run.evaluator",
    "engine.python_data": "run.python_data",
    "engine.xla": "run.xla",
    "engine.feasibility": "run.feasibility",
    "engine.runs": "run.runs",
    "engine.waves": "run.waves",
    "engine.api": "run.api",
    "engine.processes": "run.processes",
    "engine.identity": "run.identity",
    "engine.job": "run.job",
    "engine.resuming": "run.resuming",
    "engine.checkpoints": "run.checkpoints",
    "engine.inputs.constraints": "run.inputs.constraints",
    "engine.inputs.objective": "run.inputs.objective",
    "engine.inputs.variants": "run.inputs.variants",
    "engine.host.clock": "run.host.clock",
    "engine.host.driver": "run.host.driver",
    "engine.host.aux_reader": "run.host.aux_reader",
    "engine.host.workers": "run.host.workers",
    "engine.host.stepper": "run.host.stepper",
    "engine.host.optimizer": "run.host.optimizer",
    "engine.host.rows": "run.host.rows",
    "engine.host.forks": "run.host.forks",
    "engine.host.calls": "run.host.calls",
    "engine.compiled.tracing": "run.compiled.tracing",
    "engine.compiled.kernels": "run.compiled.kernels",
    "engine.compiled.placing": "run.compiled.placing",
    "engine.compiled.shares": "run.compiled.shares",
    "engine.compiled.loop": "run.compiled.loop",
    "engine.compiled.bursts": "run.compiled.bursts",
    "engine.compiled.memory": "run.compiled.memory",
    "engine.compiled.scheduler": "run.compiled.scheduler",
    "engine.compiled.stepping": "run.compiled.stepping",
    "engine.compiled.arrangement": "run.compiled.arrangement",
    "layers.integers": "wrappers.integers",
    "layers.memory": "wrappers.memory",
    "layers.poll": "wrappers.poll",
    "layers.warm_start": "wrappers.warm_start",
    "layers.constraints.lagrangian": "wrappers.constraints.lagrangian",
    "layers.constraints.guard": "wrappers.constraints.guard",
    "layers.constraints.repair": "wrappers.constraints.repair",
    "layers.constraints.moments": "wrappers.constraints.moments",
    "layers.restarts.race": "wrappers.restarts.race",
    "layers.restarts.progress": "wrappers.restarts.progress",
    "layers.restarts.schedule": "wrappers.restarts.schedule",
    "results.states": "storage.states",
    "results.writing": "storage.writing",
    "results.evaluations": "storage.evaluations",
    "results.history": "storage.history",
    "results.tables": "storage.tables",
    "results.result": "storage.result",
    "results.reading": "storage.reading",
}
_MOVED |= _TODAY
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
    fields["strategy_json"] = in_todays_names(fields["strategy_json"])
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
            result = runs.result(request.strategy_json, max(1, num_evals))
        options = options_of(request.start, request.maximize, goal, state["_budgeted"])
        state["_options"] = options | {"metrics": request.metrics, "resume": result}
    as_today(self, state)


def install() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"jaxes.{old}"] = importlib.import_module(f"jaxes.{_TODAY.get(new, new)}")
    importlib.import_module("jaxes.storage.migrations.version_1")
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
