"""Converts format version 3, whose `State` had a field for each feature."""

import math
import re
from dataclasses import replace

import jax
import numpy as np
from jax import Array

from jaxes.core.search import with_shapes
from jaxes.core.state import State
from jaxes.lowrank.groups import is_low_rank
from jaxes.lowrank.strategy import LowRankState
from jaxes.space.layout import Shapes
from jaxes.storage.states import Arrays, folder
from jaxes.strategies.mirrored.state import tested_coordinates
from jaxes.utils.precision import enable_x64
from jaxes.utils.pytree import named
from jaxes.wrappers.constraints.aux_state import AuxConstraintsState

_ROWS_PER_STATUS = 2**28  # Version 3 packed a poll's status and its rows into one count, by this.
# Each pattern is matched at the start of an array's path.
_RENAMED = {
    "seed/": "random/seed/",
    "best_(point|loss)$": r"best/\1",
    "aux/best$": "best/aux/values",
    "(memory|restarts)/": r"wrappers/\1/",
    "limits/checks/": "wrappers/aux_constraints/tests/",
    "limits/prices/prices$": "wrappers/aux_constraints/penalty/coefficients",
    "limits/prices/": "wrappers/aux_constraints/penalty/",
    "limits/": "wrappers/constraints/",
    "looks/point$": "wrappers/aux_constraints/point",
    "looks/noisy$": "noise_seen",
    "looks/is_on$": "wrappers/poll/test_is_due",
    "looks/last$": "wrappers/poll/last_test",
    "looks/num_vain$": "wrappers/poll/num_retries",
    "(.*search)/prices/": r"\1/duals/",
}


def rearranged(arrays: Arrays) -> Arrays:
    """Return a state's arrays under the paths of version 4. Those of version 4 stay as they are."""
    if "random/seed/key" in arrays:
        return arrays
    arrays = {_renamed(path): array for path, array in arrays.items()}

    # Only a pickle of version 3 has this count under today's name.
    count = arrays.pop("num_blind_rounds" if "num_blind_rounds" in arrays else "num_flat_rounds")
    ending, rest = np.divmod(np.asarray(count), np.uint32(_ROWS_PER_STATUS))
    zeros = np.zeros(np.shape(count), np.uint32)
    unless_stored = {
        "noise_seen": zeros.astype(bool),
        "wrappers/poll/test_is_due": zeros.astype(bool),
        "wrappers/poll/last_test": zeros,
        "wrappers/poll/num_retries": zeros,
    }
    unpacked = {
        "num_flat_rounds": np.where(ending > 0, zeros, rest),
        "wrappers/poll/ending": np.asarray(ending, np.int32),
        "wrappers/poll/num_polled": np.where(ending > 0, rest, zeros).astype(np.int32),
    }
    return unless_stored | arrays | unpacked


def _renamed(path: str) -> str:
    for old, new in _RENAMED.items():
        path = re.sub(f"^{old}", new, path)
    return path


def with_todays_feasibility_tests(arrays: Arrays) -> Arrays:
    """Replace the tests of `aux_constraints` in arrays that have been `rearranged`.

    The old tests allowed a tolerance, so none of them counts as passed. The run keeps its answer
    until a new test passes. It also keeps its penalty, and the point of a test that is on.
    """
    prefix = "wrappers/aux_constraints/"
    old = folder(arrays, prefix[:-1])
    if "tests/home" not in old:
        return arrays

    def begun(home: Array, offsets: Array) -> Arrays:
        return named(AuxConstraintsState.at(home, len(offsets)))

    for_each_run = jax.vmap(begun) if np.ndim(arrays["status"]) else begun
    with enable_x64(old["point"].dtype == np.float64):
        new = jax.device_get(for_each_run(old["tests/home"], old["tests/offsets"]))
    new |= {path: array for path, array in old.items() if path.startswith("penalty/")}
    new |= {
        "is_on": old["tests/is_on"],
        "left": old["tests/left"],
        "test/point": old["point"],
        "nearest/point": old["tests/answer/point"],
        "answer/point": old["tests/answer/point"],
        "is_noisy": (old["tests/noise"] > 0) & np.asarray(arrays["noise_seen"])[..., None],
        "is_graded": old["tests/graded"],
        "penalty/offsets": old["tests/offsets"],
    }
    others = {path: array for path, array in arrays.items() if not path.startswith(prefix)}
    return others | {prefix + path: array for path, array in new.items()}


def as_low_rank_drew(state: State, old: Arrays) -> State | None:
    """Return an upgraded run of `LowRankES` that draws as version 3 did, or None if all do.

    Version 3 took low-rank steps in the leaves with exactly two axes, and also within bounds.
    """
    search = state.search
    if not isinstance(search, LowRankState) or carried_over(old) is None or state.space.scales:
        return None
    shapes = state.space.layout.shapes
    then = tuple(shape if len(shape) == 2 else (math.prod(shape),) for shape in shapes)

    def matrices(shapes: Shapes) -> list[int]:
        return [i for i, shape in enumerate(shapes) if is_low_rank(shape, search.rank)]

    if matrices(then) == matrices(search.shapes):
        return None
    return replace(state, search=with_shapes(search, then))


def carried_over(old: Arrays) -> Arrays | None:
    """Return what today's search of mirrored pairs takes from one of version 3, or else None.

    That search lacked the tests for a bias, which begin anew, and the noise level within pairs.
    """
    if "lag" not in old or "tail/count" in old:
        return None
    return old | {"noise/pair_level": old["noise/level"]}


def cut_for_a_large_model(search: Arrays, like: Arrays) -> Arrays:
    """Shorten the arrays of a large model's `LowRankState` to the lengths that `like` has.

    The scales of a model that large have hardly left 1, so they are set to 1.
    """
    if "lag" not in like or search["lag"].shape == like["lag"].shape:
        return search
    sample = tested_coordinates(search["lag"].shape[-1])
    cut = {name: search[name][..., sample] for name in ("path", "lag")}
    return search | cut | {"factor": like["factor"]}
