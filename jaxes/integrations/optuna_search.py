"""A search that any process rebuilds from a study's trials, and so shares with all others.

The strategy's points follow from its key and the values told so far. A trial belongs to the point
that its parameters equal. So the trials are the whole state, and nothing else is stored.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxes.core import search
from jaxes.run.host.optimizer import Optimizer
from jaxes.utils.precision import enable_x64

_SAME = 1e-10  # of a range; another machine may round a point differently


@dataclasses.dataclass(frozen=True)
class Choices:
    """A categorical distribution, read as the whole numbers that index it."""

    given: Any
    low, step, log = 0, 1, False

    @property
    def high(self) -> int:
        return len(self.given.choices) - 1


def _number(distribution: Any, param: Any) -> float:
    return (
        distribution.given.to_internal_repr(param) if isinstance(distribution, Choices) else param
    )


def _param(distribution: Any, number: float) -> Any:
    return (
        distribution.given.to_external_repr(number) if isinstance(distribution, Choices) else number
    )


def _ends(distribution: Any) -> tuple[float, float]:
    """The range on the search's scale, widened so that the outermost steps get a full share."""
    half = (distribution.step or 0) / 2
    low, high = distribution.low - half, distribution.high + half
    return (math.log(low), math.log(high)) if distribution.log else (low, high)


def to_unit(distribution: Any, value: float) -> float:
    low, high = _ends(distribution)
    value = min(max(value, distribution.low), distribution.high)
    return min(max(((math.log(value) if distribution.log else value) - low) / (high - low), 0), 1)


def from_unit(distribution: Any, unit: float) -> float:
    low, high = _ends(distribution)
    value = low + float(unit) * (high - low)
    value = math.exp(value) if distribution.log else value
    if step := distribution.step:
        value = distribution.low + round((value - distribution.low) / step) * step
    return min(max(value, distribution.low), distribution.high)


def space_options(space: dict, share: float) -> dict[str, Any]:
    """For `Optimizer`, in the coordinates of `_searched`, with steps of `share` of each range."""
    kinds = list(space.values())
    lower, upper = ([_searched(d, end) for d in kinds] for end in (0, 1))
    whole, log = [bool(d.step) for d in kinds], [bool(d.step and d.log) for d in kinds]
    widths = [np.ptp(_ends(d)) / (1 if d.log else d.step) if d.step else 1 for d in kinds]
    bounds = np.array(lower, float), np.array(upper, float)
    return {
        "sigma0": share * np.array(widths),
        "bounds": bounds,
        "integrality": whole,
        "log_scale": log,
        "categorical": [isinstance(d, Choices) for d in kinds],
    }


def _searched(distribution: Any, unit: float) -> float:
    """A share of the range; or the number of the step, which on a log scale is the value."""
    if not distribution.step:
        return unit
    value = from_unit(distribution, unit)
    return value if distribution.log else round((value - distribution.low) / distribution.step)


def _unit_of(distribution: Any, searched: float) -> float:
    if not distribution.step:
        return searched
    stepped = distribution.low + searched * distribution.step
    return to_unit(distribution, searched if distribution.log else stepped)


def loss_of(trial: Any, sign: float) -> float:
    """A trial that failed or was pruned has none."""
    return sign * trial.value if trial.state.name == "COMPLETE" else math.nan


def constraints_of(trial: Any) -> dict[str, float]:
    """From `set_constraint`, or as the list that a sampler's `constraints_func` has stored."""
    stored = trial.system_attrs
    named = {k.partition(":")[2]: g for k, g in stored.items() if k.startswith("constraints:")}
    return {str(i): g for i, g in enumerate(stored.get("constraints") or ())} | named


def standing(trial: Any, sign: float) -> tuple[float, float]:
    """Lower is better: its violation, and then its loss."""
    if math.isnan(loss := loss_of(trial, sign)):
        return math.inf, math.inf
    return sum(max(g, 0) for g in constraints_of(trial).values()), loss


class Search:
    """Runs in turn, of which the first starts from `anchor`. `limits` name constraints."""

    def __init__(
        self,
        start: Callable[[list, int], Optimizer],
        space: dict,
        limits: tuple,
        anchor: Any,
        sign: float,
    ) -> None:
        self.start, self.space, self.sign, self.best = start, space, sign, anchor
        self.limits, self.num_rounds, self.num_runs = limits, 0, 0
        self.used = {anchor.number}
        self._places: dict[int, np.ndarray] = {}
        self._restart()

    def catch_up(self, finished: list) -> None:
        """Tell all that these trials, in the order of their ends, have to say."""
        while True:
            fresh = [trial for trial in finished if trial.number not in self.used]
            told = self._holders(fresh)
            if not told:
                return
            self.used |= {trial.number for trial in told.values()}
            self.best = min(self.best, *told.values(), key=lambda trial: standing(trial, self.sign))
            self.optimizer.tell(list(map(self._outcome, told.values())), rows=list(told))
            if len(told) == len(self.points):
                self.num_rounds += 1
            if self.optimizer.done:
                self._restart()
            else:
                self._ask()

    def _outcome(self, trial: Any) -> Any:
        """As in Optuna, a complete trial meets a constraint that it has not set."""
        loss = loss_of(trial, self.sign)
        if not self.limits or math.isnan(loss):
            return loss
        return loss, np.array([constraints_of(trial).get(name, 0.0) for name in self.limits])

    def has_begun(self, running: list) -> bool:
        return len(self.used) > 1 or bool(self._holders(running))

    def lend(self, number: int, running: list, finished: list) -> dict[str, Any]:
        """The parameters of trial `number`, which waits for no other.

        Earlier trials that are about to take a point leave it theirs. If none is left it gets a
        spare point, unless a holder has been overtaken by a round's worth of later trials.
        """
        ends = np.array([trial.number for trial in finished])
        alive = [t for t in running if np.sum(ends > t.number) < self.round_size]
        held = self._holders(alive)
        ahead = sum(t.number < number and not t.params.keys() & self.space.keys() for t in alive)
        free = [point for row, point in self.points.items() if row not in held]
        unit = free[ahead] if ahead < len(free) else self._spare(number)
        return {
            name: _param(d, from_unit(d, u))
            for (name, d), u in zip(self.space.items(), unit, strict=True)
        }

    def _spare(self, number: int) -> np.ndarray:
        """A new draw from about the round's distribution. The strategy is not told its value."""
        rng, state = np.random.default_rng(number), self.optimizer.result.state
        assert state is not None
        with enable_x64(True):
            step = search.steps(state.search) * rng.normal(size=state.space.dimension)
            return self._units(np.asarray(state.space.decode(state.recommendation + step)))

    def _units(self, x: np.ndarray) -> np.ndarray:
        return np.array(list(map(_unit_of, self.space.values(), x)))

    def _restart(self) -> None:
        place = np.nan_to_num(self._place(self.best), nan=0.5).tolist()
        x0 = list(map(_searched, self.space.values(), place))
        self.optimizer, self.num_runs = self.start(x0, self.num_runs), self.num_runs + 1
        self._ask()

    def _ask(self) -> None:
        points, rows = list(map(self._units, self.optimizer.ask())), self.optimizer.rows
        self.round_size = int(rows[-1]) + 1
        rounded = [
            [to_unit(d, from_unit(d, u)) for d, u in zip(self.space.values(), x, strict=True)]
            for x in points
        ]
        self.points = dict(zip(rows.tolist(), points, strict=True))
        self._rounded = np.array(rounded)

    def _place(self, trial: Any) -> np.ndarray:
        """NaN for the parameters that it has not asked for."""
        if trial.number in self._places:
            return self._places[trial.number]
        params = trial.params
        place = np.array(
            [
                to_unit(d, _number(d, params[k])) if k in params else np.nan
                for k, d in self.space.items()
            ]
        )
        if trial.state.is_finished():
            self._places[trial.number] = place
        return place

    def _holders(self, trials: list) -> dict[int, Any]:
        """For each open row, the first of `trials` that is at its point and holds no other."""
        places = np.reshape([self._place(trial) for trial in trials], (-1, len(self.space)))
        available, holders = np.array(~np.isnan(places).all(axis=1)), {}
        for row, point in zip(self.points, self._rounded, strict=True):
            matches = np.flatnonzero(available & ~(abs(places - point) > _SAME).any(axis=1))
            if len(matches):
                holders[row], available[matches[0]] = trials[matches[0]], False
        return holders
