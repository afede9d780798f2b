"""A search that any process can rebuild from an Optuna study's trials, and so share with others.

The strategy's points follow from its key and from the values that it has been told. A trial *holds*
the point that its parameters equal. So the trials are the whole state, and nothing else is stored.
`optuna_space` defines the *unit* and the *searched* coordinates of a point.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxes.core import search
from jaxes.integrations.optuna_space import (
    Distribution,
    from_unit,
    param_to_value,
    searched_to_unit,
    to_unit,
    unit_to_searched,
    value_to_param,
)
from jaxes.run.host.optimizer import Optimizer
from jaxes.strategies.base import Strategy
from jaxes.utils.precision import enable_x64

# Optuna's `FrozenTrial`.
Trial = Any

# Unit coordinates that differ by no more than this count as equal, because another machine may
# round a point differently.
_MATCH_TOLERANCE = 1e-10
# A round has this many points for each trial in flight. While its last points are being evaluated,
# the other workers get spare points, which a longer round makes up for.
_POINTS_PER_TRIAL = 2


def loss_of(trial: Trial, sign: float) -> float:
    """Return the trial's value times `sign`, or NaN if it has none.

    Optuna gives a pruned trial the last value that it has reported, and a failed one none.
    """
    return math.nan if trial.value is None else sign * trial.value


def constraints_of(trial: Trial) -> dict[str, float]:
    """Return the values of the trial's constraints by name. A value ≤ 0 is feasible.

    They come from `set_constraint`, or from the list that a sampler's `constraints_func` has
    stored. The entries of that list are named by their positions.
    """
    stored = trial.system_attrs
    named = {k.partition(":")[2]: g for k, g in stored.items() if k.startswith("constraints:")}
    return {str(i): g for i, g in enumerate(stored.get("constraints") or ())} | named


def standing(trial: Trial, sign: float) -> tuple[float, float]:
    """Return a sort key for trials: the total violation, and then the loss. Lower is better.

    Only a complete trial can be the best, since a pruned one has an intermediate value.
    """
    if trial.state.name != "COMPLETE":
        return math.inf, math.inf
    return sum(max(g, 0) for g in constraints_of(trial).values()), loss_of(trial, sign)


def most_at_once(trials: list[Trial]) -> int:
    """Return how many of these finished trials have run at the same time, at the most."""
    starts = [(trial.datetime_start or trial.datetime_complete, 1) for trial in trials]
    ends = [(trial.datetime_complete, -1) for trial in trials]
    return max(itertools.accumulate(change for _, change in sorted(starts + ends)), default=0)


class Search:
    """A sequence of runs over one space of parameters, which takes its values from trials.

    The first run starts from the trial `anchor`. When a run ends, the next one starts from the best
    trial so far. A row of the current round is *open* until its value has been told.

    A run also ends if its rounds are too small for the trials that run at once, and a strategy with
    a larger population then takes over. That is judged after each round, from the trials that had
    finished by then, so that every process decides alike.

    Attributes:
        start: A function of x0, a run's number and its strategy, which returns its optimizer.
        strategy_for: A function that returns the strategy for a least number of points in a round.
        strategy: The strategy of the current run.
        space: The distribution of each parameter, by name.
        constraint_names: The constraints that the trials set.
        sign: 1 to minimise, or −1 to maximise.
        best: The best of the anchor and the trials that have been told.
        used: The numbers of the anchor and of the trials that have been told.
        num_rounds: The number of rounds that have been told in full, over all runs.
        num_runs: The number of runs that have started.
        optimizer: The current run.
        points: The point of each open row, in unit coordinates.
        round_size: The number of rows in the current round.
    """

    def __init__(
        self,
        start: Callable[[list, int, Strategy], Optimizer],
        strategy_for: Callable[[int], Strategy],
        space: dict[str, Distribution],
        constraint_names: tuple,
        anchor: Trial,
        sign: float,
    ) -> None:
        self.start = start
        self.strategy_for = strategy_for
        self.strategy = strategy_for(1)
        self._at_once = 1
        self._num_counted = 0  # So many finished trials have been counted in `_at_once`.
        self.space = space
        self.sign = sign
        self.best = anchor
        self.constraint_names = constraint_names
        self.num_rounds = 0
        self.num_runs = 0
        self.used = {anchor.number}
        self._first_number = anchor.number + 1  # Row 0 of the round is meant for this trial.
        self._positions: dict[int, np.ndarray] = {}  # A cache for finished trials, by number.
        self._restart()

    def catch_up(self, finished: list[Trial]) -> None:
        """Tell the strategy the values of all trials that hold its points, round after round.

        The trials must be in the order in which they finished.
        """
        while True:
            unused = [trial for trial in finished if trial.number not in self.used]
            told = self._holders(unused)
            if not told:
                return
            self.used |= {trial.number for trial in told.values()}
            self.best = min(self.best, *told.values(), key=lambda trial: standing(trial, self.sign))
            self.optimizer.tell(list(map(self._outcome, told.values())), rows=list(told))
            earlier_strategy = self.strategy
            ends_round = len(told) == len(self.points)
            if ends_round:
                self.num_rounds += 1
                self._first_number = max(self.used) + 1
                self._grow_population(finished)
            if self.optimizer.done or self.strategy != earlier_strategy:
                self._restart()
            else:
                self._ask(ends_round)

    def _grow_population(self, finished: list[Trial]) -> None:
        """After a round, choose a strategy with enough points for the trials that run at once."""
        last = max(i for i, trial in enumerate(finished) if trial.number in self.used)
        recent = finished[self._num_counted : last + 1]
        self._num_counted = last + 1
        if (at_once := most_at_once(recent)) > self._at_once:
            self._at_once = at_once
            self.strategy = self.strategy_for(_POINTS_PER_TRIAL * at_once)

    def _outcome(self, trial: Trial) -> Any:
        """Return what to tell the optimizer: the loss, with the constraints' values if any.

        As in Optuna, a complete trial meets a constraint that it has not set. A pruned one may not
        have got that far, and so counts as failed.
        """
        loss = loss_of(trial, self.sign)
        if not self.constraint_names or math.isnan(loss):
            return loss
        is_pruned = trial.state.name == "PRUNED"
        given = constraints_of(trial)
        if is_pruned and any(math.isnan(given.get(k, math.nan)) for k in self.constraint_names):
            return math.nan
        return loss, np.array([given.get(name, 0.0) for name in self.constraint_names])

    def has_begun(self, running: list[Trial]) -> bool:
        """Return whether any trial, finished or running, has taken a point of this search."""
        return len(self.used) > 1 or bool(self._holders(running))

    def lend(self, number: int, running: list[Trial], finished: list[Trial]) -> dict[str, Any]:
        """Return the parameters for the trial `number`, without waiting for any other trial.

        The trial gets an open point that no running trial holds, or else a spare one.

        A running trial counts as abandoned once `round_size` later trials have finished. Its point
        is then handed out again, so that it cannot block the search.
        """
        finished_numbers = np.array([trial.number for trial in finished])
        alive = [t for t in running if np.sum(finished_numbers > t.number) < self.round_size]
        held = self._holders(alive)
        free = [row for row in self.points if row not in held]
        choosing = [t.number for t in alive if not t.params.keys() & self.space.keys()]
        row = self._row_for(number, free, choosing)
        unit = self._spare(number) if row is None else self.points[row]
        return {
            name: value_to_param(d, from_unit(d, u))
            for (name, d), u in zip(self.space.items(), unit, strict=True)
        }

    def _row_for(self, number: int, free: list[int], choosing: list[int]) -> int | None:
        """Choose one of the `free` rows for the trial `number`, or None if others need them all.

        The trials with the numbers in `choosing` have stored no parameters yet, so their rows are
        unknown. Each trial therefore has a row of its own, which follows from its number alone.
        Trials whose own row is not free share out the remaining ones, in the order of the numbers.
        """
        own_row = number - self._first_number
        if own_row in free:
            return own_row
        others_rows = [other - self._first_number for other in choosing]
        remaining = [row for row in free if row not in others_rows]
        if own_row < 0:
            # The trial began before this round. It takes a row from the end, because the next new
            # trials will take the first rows.
            remaining.reverse()
        ahead = sum(row < own_row and row not in free for row in others_rows)
        if remaining and own_row >= 2 * self.round_size:
            # A row is still free long after its turn. If every trial left it to an earlier one, the
            # round would never end, so this trial risks repeating a point.
            return remaining[ahead % len(remaining)]
        return remaining[ahead] if ahead < len(remaining) else None

    def _spare(self, number: int) -> np.ndarray:
        """Draw a point for the trial `number` from roughly the current round's distribution.

        The point belongs to no row, so the strategy is never told its value.
        """
        rng = np.random.default_rng(number)
        state = self.optimizer.result.state
        assert state is not None
        with enable_x64(True):
            step = search.steps(state.search) * rng.normal(size=state.space.dimension)
            return self._units(np.asarray(state.space.decode(state.recommendation + step)))

    def _units(self, x: np.ndarray) -> np.ndarray:
        """Convert a point from searched to unit coordinates."""
        return np.array(list(map(searched_to_unit, self.space.values(), x)))

    def _restart(self) -> None:
        """Start a new run from the best trial. A parameter that it lacks starts in mid-range."""
        position = np.nan_to_num(self._position(self.best), nan=0.5).tolist()
        x0 = list(map(unit_to_searched, self.space.values(), position))
        self.optimizer = self.start(x0, self.num_runs, self.strategy)
        self.num_runs += 1
        self._ask(is_new_round=True)

    def _ask(self, is_new_round: bool) -> None:
        """Fetch the open rows and their points from the optimizer."""
        points = list(map(self._units, self.optimizer.ask()))
        rows = self.optimizer.rows
        if is_new_round:
            self.round_size = int(rows[-1]) + 1
        # A trial has only values that its distributions allow, so it is matched with these points.
        rounded = [
            [to_unit(d, from_unit(d, u)) for d, u in zip(self.space.values(), x, strict=True)]
            for x in points
        ]
        self.points = dict(zip(rows.tolist(), points, strict=True))
        self._rounded = np.array(rounded)

    def _position(self, trial: Trial) -> np.ndarray:
        """Return the trial's unit coordinates, with NaN for those that it has not asked for."""
        if trial.number in self._positions:
            return self._positions[trial.number]
        params = trial.params
        position = np.array(
            [
                to_unit(d, param_to_value(d, params[k])) if k in params else np.nan
                for k, d in self.space.items()
            ]
        )
        if trial.state.is_finished():
            self._positions[trial.number] = position
        return position

    def _holders(self, trials: list[Trial]) -> dict[int, Trial]:
        """Map each open row to the first of `trials` that is at its point and holds no other row.

        A row without such a trial is left out. A trial that has asked for only some of its
        parameters is matched by those, and one that has asked for none matches nothing.
        """
        positions = np.reshape([self._position(trial) for trial in trials], (-1, len(self.space)))
        available = np.array(~np.isnan(positions).all(axis=1))
        holders = {}
        for row, point in zip(self.points, self._rounded, strict=True):
            differs = (abs(positions - point) > _MATCH_TOLERANCE).any(axis=1)
            matches = np.flatnonzero(available & ~differs)
            if len(matches):
                holders[row] = trials[matches[0]]
                available[matches[0]] = False
        return holders
