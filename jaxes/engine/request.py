"""Reads and checks the arguments of `minimize`, `sweep` and `Optimizer`."""

import dataclasses
import hashlib
import os
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core import rounds
from jaxes.core.checks import check_count, check_flag, check_positive, check_range, check_size
from jaxes.core.pytree import PyTree, is_array, num_bytes
from jaxes.core.random import as_key
from jaxes.core.space.layout import is_plain_list
from jaxes.core.space.space import Start
from jaxes.core.strategy import Strategy
from jaxes.engine.checkpoints import load, stored_recipe
from jaxes.engine.job import Goal, Job, read_metrics
from jaxes.engine.objective import Function, needs_args
from jaxes.engine.resuming import with_run_axis
from jaxes.engine.variants import Variants
from jaxes.results.recipe import from_recipe, to_recipe
from jaxes.strategies.default import default_strategy

DEFAULT_MAX_MEMORY = 2**29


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
    grid: Any = None
    per_run_args: tuple = ()
    devices: Any = None
    checkpoint: Any = None
    checkpoint_interval: float = 60.0
    share_keys: bool = False
    batched: bool = False

    def __post_init__(self) -> None:
        check_flag("share_keys", self.share_keys)
        check_flag("batched", self.batched)
        check_size("num_runs", self.num_runs)
        check_count("max_memory", self.max_memory, 1, 2**62)
        check_positive("time_limit", self.time_limit)
        check_range("checkpoint_interval", self.checkpoint_interval, 0)
        if self.jit and self.workers not in (None, 1):
            raise ValueError(
                "workers spreads the calls of a Python objective: pass jit=False with it."
            )
        if getattr(self.fn, "maximize", None) is True and self.maximize is False:
            raise ValueError("This problem is one of maximisation: pass maximize=True.")
        key = as_key(self.key)
        self.keys = key[None] if self.num_runs is None else _run_keys(key, self.num_runs)
        # A model is callable too, but unlike a function it has leaves of its own.
        self.draws_x0 = callable(self.x0) and jax.tree_util.all_leaves([self.x0])
        self._first_x0 = self.x0(self.keys[0]) if self.draws_x0 else self.x0
        # Nothing that JAX traces is the user's on the host, so there float64 needs no global flag.
        self.x64 = jax.config.read("jax_enable_x64") or (
            not self.jit and _is_double(self._first_x0)
        )
        if isinstance(self.resume, str | os.PathLike):
            self.resume = load(self.resume)
        if self.resume is not None:
            self.resume = with_run_axis(self.resume)
        with jax.enable_x64(self.x64):
            self.start = Start.read(self._first_x0, self.sigma0, self.bounds, self.warm_start)
            self._read_job()

    def _read_job(self) -> None:
        if self.strategy is None:
            recipe = self.resume.recipe if self.resume else stored_recipe(self.checkpoint)
            options = self.grid if isinstance(self.grid, Mapping) else ()
            self.strategy = (
                from_recipe(recipe) if recipe else default_strategy(self.start.layout.size, options)
            )
        if not isinstance(self.strategy, Strategy):
            raise TypeError(
                f"strategy must be an instance, such as jaxes.CMSA(), not {self.strategy!r}."
            )
        layout, self.recipe = self.start.layout, to_recipe(self.strategy)
        self.variants = Variants(
            self.strategy, layout.size, len(self.keys), self.grid, self.per_run_args
        )
        if self.resume and len(self.resume.status) != self.variants.num_runs:
            raise ValueError(
                f"The result to resume has {len(self.resume.status)} runs, but "
                f"this call has {self.variants.num_runs}."
            )
        own = self.variants.of(range(1))[0].args

        def metric(fn: Callable) -> Function:
            return (
                Function.of(fn, self.args, self.jit, own)
                if needs_args(fn)
                else Function.of(fn, (), self.jit)
            )

        self.job = Job(
            strategy=self.strategy._cast(layout.dtype),
            objective=dataclasses.replace(
                Function.of(self.fn, self.args, self.jit, own), batched=bool(self.batched)
            ),
            metrics={name: metric(fn) for name, fn in read_metrics(self.fn, self.metrics).items()},
            goal=Goal.read(self.max_evals, self.target, layout.dtype),
        )

    @property
    def state_bytes(self) -> int:
        """Of one run."""
        with jax.enable_x64(self.x64):
            return num_bytes(
                jax.eval_shape(
                    rounds.begin, self.job.strategy, self.keys[0], self.start, self.maximize
                )
            )

    def digest(self) -> str:
        """Of the numbers and strings that define the runs, apart from strategy and budget."""
        earlier = self.resume and (self.resume.state.seed, self.resume.num_evals)
        inputs = self.keys, self.start, self.fn, self.args, self.variants.args, earlier
        digest = hashlib.sha256()
        for leaf in jax.tree.leaves(inputs):
            if is_array(leaf) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
                leaf = jax.random.key_data(leaf)
            if isinstance(leaf, int | float | str):
                digest.update(repr(leaf).encode())
            elif is_array(leaf) and leaf.dtype != object:
                digest.update(np.asarray(leaf).tobytes())
        return digest.hexdigest()

    def local_devices(self) -> list:
        if self.devices is None:
            default = jax.config.values["jax_default_device"]
            return [default] if isinstance(default, jax.Device) else jax.local_devices()
        given = np.ravel(getattr(self.devices, "devices", self.devices))
        if not all(isinstance(device, jax.Device) for device in given) or not (
            local := [
                device for device in given if device in jax.local_devices(backend=device.platform)
            ]
        ):
            raise ValueError(
                "devices must be a Mesh or a list of JAX devices, with one of this process."
            )
        return local


def _is_double(x0: PyTree) -> bool:
    """Whether x0 holds float64, as NumPy's arrays and Python's numbers do."""
    leaves = [] if is_plain_list(x0) else list(filter(is_array, jax.tree.leaves(x0)))
    dtypes = {leaf.dtype for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)}
    return not dtypes or np.dtype(np.float64) in dtypes


@jax.jit(static_argnums=1)
def _run_keys(key: Array, num_runs: int) -> Array:
    return jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(num_runs, dtype=jnp.uint32))
