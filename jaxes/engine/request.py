"""Reads and checks the arguments of `minimize`, `sweep` and `Optimizer`."""

import dataclasses
import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.checks import check_count, check_positive, check_size
from jaxes.core.layout import is_plain_list
from jaxes.core.pytree import PyTree, is_array
from jaxes.core.random import as_key
from jaxes.core.space import Start
from jaxes.core.strategy import Strategy
from jaxes.engine import storage
from jaxes.engine.job import Goal, Job, read_metrics
from jaxes.engine.objective import Function
from jaxes.engine.recipe import from_recipe, to_recipe
from jaxes.engine.result import Result, map_runs
from jaxes.engine.runs import Runs, Starts
from jaxes.strategies.pc_cmsa import PcCMSA

DEFAULT_MAX_MEMORY = 2**29


def default_strategy() -> Strategy:
    return PcCMSA()


@dataclasses.dataclass
class Request:
    """The arguments as given. `num_runs` is None for a single run."""

    fn: Callable
    x0: PyTree
    strategy: Any
    sigma0: PyTree
    max_evals: Any
    target: Any
    bounds: Any
    maximize: Any
    key: Any
    resume: Any
    warm_start: Any
    metrics: Any = None
    args: tuple = ()
    jit: bool = True
    workers: Any = None
    callback: Callable | None = None
    time_limit: float | None = None
    progress: bool | None = None
    num_runs: int | None = None
    max_memory: int = DEFAULT_MAX_MEMORY

    def __post_init__(self) -> None:
        check_size("num_runs", self.num_runs)
        check_count("max_memory", self.max_memory, 1, 2**62)
        check_positive("time_limit", self.time_limit)
        if self.jit and self.workers not in (None, 1):
            raise ValueError(
                "workers spreads the calls of a Python objective: pass jit=False with it."
            )
        if getattr(self.fn, "maximize", None) is True and self.maximize is False:
            raise ValueError("This problem is one of maximisation: pass maximize=True.")
        key = as_key(self.key)
        self.keys = key[None] if self.num_runs is None else _run_keys(key, self.num_runs)
        # A model is callable too, but unlike a function it has leaves of its own.
        self._draws_x0 = callable(self.x0) and jax.tree_util.all_leaves([self.x0])
        self._first_x0 = self.x0(self.keys[0]) if self._draws_x0 else self.x0
        # Nothing that JAX traces is the user's on the host, so there float64 needs no global flag.
        self.x64 = jax.config.read("jax_enable_x64") or (
            not self.jit and _is_double(self._first_x0)
        )
        with jax.enable_x64(self.x64):
            self.start = Start.read(self._first_x0, self.sigma0, self.bounds, self.warm_start)
            self.earlier = None if self.resume is None else self._read_earlier()
            self.job = self._read_job()
        self.starts = Starts(
            self.keys, self.start, self.maximize, self._draw_x0 if self._draws_x0 else None
        )

    @functools.cached_property
    def recipe(self) -> str:
        return to_recipe(self.strategy)

    def begin(self, first: int, last: int, entry: Callable[[Any], dict]) -> Runs:
        """The runs from `first` up to `last`. `entry(state)` shows what their history holds."""
        earlier = None if self.earlier is None else self.earlier[first:last]
        with jax.enable_x64(self.x64):
            states = (
                self.starts.begin(self.job.strategy, first, last)
                if earlier is None
                else earlier.state
            )
        like = entry(jax.tree.map(lambda leaf: np.asarray(leaf)[0], states))
        with jax.enable_x64(self.x64):
            runs = Runs.of(self.job.strategy, states, like, int(self.max_evals))
        if earlier is not None:
            runs.continue_from(earlier)
        return runs

    def _read_job(self) -> Job:
        if self.strategy is None:
            self.strategy = from_recipe(self.earlier.recipe) if self.earlier else default_strategy()
        if not isinstance(self.strategy, Strategy):
            raise TypeError(
                f"strategy must be an instance, such as jaxes.CMSA(), not {self.strategy!r}."
            )
        layout = self.start.layout
        self.strategy._validate(layout.size)
        if self.earlier and (stored := from_recipe(self.earlier.recipe)) != from_recipe(
            self.recipe
        ):
            raise ValueError(
                f"The run to resume used {stored}, not {self.strategy}. Leave the strategy out."
            )
        return Job(
            strategy=self.strategy._cast(layout.dtype),
            objective=Function.of(self.fn, self.args, self.jit),
            metrics={
                k: Function.of(f, (), self.jit)
                for k, f in read_metrics(self.fn, self.metrics).items()
            },
            goal=Goal.read(self.max_evals, self.target, layout.dtype),
        )

    def _read_earlier(self) -> Result:
        """The result to resume, with a run axis, once it is known to fit this call."""
        earlier = self.resume
        if isinstance(earlier, str | os.PathLike):
            earlier = storage.load(earlier)
        if not isinstance(earlier, Result) or earlier.state is None:
            raise ValueError(
                "resume needs a Result that has its state, or the path of a saved one."
            )
        if np.ndim(earlier.status) == 0:
            earlier = map_runs(lambda leaf: np.asarray(leaf)[None], earlier)
        state, layout = earlier.state, self.start.layout
        assert state is not None
        box, bounds = state.space.box, self.start.bounds
        if box is not None and bounds is not None and box.lower.shape[1:] == bounds[0].shape:
            same_bounds = np.all(box.lower == bounds[0]) and np.all(box.upper == bounds[1])
        else:
            same_bounds = bounds is None
        for what, stored, asked in (
            ("number of runs", len(state.status), len(self.keys)),
            ("shapes of x0", state.space.layout.shapes, layout.shapes),
            ("dtypes of x0", state.space.layout.dtypes, layout.dtypes),
            ("maximize", bool(state.sign[0] < 0), bool(self.maximize)),
        ):
            if stored != asked:
                raise ValueError(
                    f"The run to resume has the {what} {stored}, but this call has {asked}."
                )
        if not same_bounds:
            raise ValueError("The run to resume has other bounds. Leave bounds out to keep them.")
        if np.max(earlier.num_evals) > self.max_evals:
            raise ValueError(
                f"The run to resume has spent {np.max(earlier.num_evals):,} evaluations. max_evals "
                "counts them too, so raise it."
            )
        space = dataclasses.replace(state.space, layout=layout)
        return dataclasses.replace(earlier, state=dataclasses.replace(state, space=space))

    def _draw_x0(self, keys: Array) -> np.ndarray:
        layout = self.start.layout
        if len(self.keys) == 1:
            return self.start.x[None]
        if self.jit:
            x = np.asarray(jax.vmap(lambda key: layout.flatten(self.x0(key), "x0"))(keys))
        else:
            x = np.stack([layout.flatten(self.x0(key), "x0") for key in keys])
        for extreme in (x.min(axis=0), x.max(axis=0)):
            Start.read(layout.unflatten(extreme), self.sigma0, self.bounds)
        return x


def _is_double(x0: PyTree) -> bool:
    """Whether x0 holds float64, as NumPy's arrays and Python's numbers do."""
    leaves = [] if is_plain_list(x0) else list(filter(is_array, jax.tree.leaves(x0)))
    dtypes = {leaf.dtype for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)}
    return not dtypes or np.dtype(np.float64) in dtypes


@jax.jit(static_argnums=1)
def _run_keys(key: Array, num_runs: int) -> Array:
    return jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(num_runs, dtype=jnp.uint32))
