"""Traces a user's function, afresh on every call, so that it is always the current problem."""

import collections
import contextlib
import dataclasses
import functools
import hashlib
import time
import types
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh, NamedSharding

from jaxes.core.outputs import Outputs, as_arrays, flattened, pair
from jaxes.lowrank.factors import along_rows
from jaxes.lowrank.interpreter import Factored
from jaxes.run.inputs.objective import Function, as_entry, check_one_each, check_one_number
from jaxes.space.layout import Layout
from jaxes.utils import internals, settings
from jaxes.utils.jaxprs.cost import Cost
from jaxes.utils.jaxprs.programs import Program, contents, lift
from jaxes.utils.pytree import frozen, is_array, is_traced, static

_TRIAL_ROWS = 2  # at which a batched objective is first traced
_FORGETTING_SHARE = 0.1  # of the time spent tracing, that freeing old traces may take
_credit = 0.0  # seconds
_MOST_HASHED = 2**20  # numbers of an objective's data: hashing more may outlast a second trace
# The digests of the latest computations that came out the same twice.
_repeatable: collections.deque[str] = collections.deque(maxlen=128)

# JAX keeps the trace of each jitted function and loop body, with the values that it read then.
# This context is part of the key of those caches, so a new value in it makes them miss.
_epoch = jax.make_user_context()


class _Epoch:
    """Such a value."""


@frozen
class Computation:
    """A function of a flat point, a key and a run's own arguments. Its data are the leaves.

    A `batched` one takes a fixed number of rows, and `retrace` gives it for another number. One
    that has a `mesh` spreads each evaluation over it, and must run there. One that is `factored`
    takes `Factors` as its points, and its program the leaves of x.
    """

    constants: tuple
    program: Program = static()
    batched: bool = static(False)
    retrace: Callable[[int], "Computation"] | None = static(None)
    mesh: Mesh | None = static(None)
    in_mesh: bool = static(False)  # whether that was set, and not only named by its arrays
    aux: Layout | None = static(None)  # of an objective that has one
    factored: Factored | None = static(None)

    def __call__(self, x: Array, key: Array, own: tuple) -> Array:
        return self._outputs(x, key, own).values

    def _outputs(self, x: Any, key: Array, own: tuple) -> Outputs:
        rest = key, *jax.tree.leaves(own)
        if self.factored:
            return Outputs(*self.factored(self.program, self.constants, x, rest))
        return Outputs(*self.program(*self.constants, x, *rest))

    def on_rows(self, points: Any, keys: Array, own: tuple, limits: Any = None) -> Outputs:
        """`limits` computes the constraints on aux."""
        axes = along_rows(points, None, 0), 0, None
        each = self._outputs if self.batched else jax.vmap(self._outputs, axes)
        found = each(points, keys, own)
        if limits is None:
            return found
        g = jax.vmap(limits, (0, 0, None))(found.aux, keys, own)
        return found._replace(g=g.astype(points.dtype))

    def at_rows(self, count: int) -> "Computation":
        """For blocks of `count` rows. Unlike `self`, it equals a like one of another call."""
        return self if self.retrace is None else self.retrace(count)

    @property
    def largest_array(self) -> int:
        """The numbers in the largest array of one evaluation."""
        return (self.factored or self.program).largest_array // (_TRIAL_ROWS if self.batched else 1)

    @property
    def cost(self) -> Cost:
        """Of one evaluation."""
        cost, rows = self.program.cost, _TRIAL_ROWS if self.batched else 1
        return Cost(cost.operations, cost.numbers // rows, cost.lapack_flops)

    def digest(self) -> str:
        """Of the computation and its data."""
        digest = hashlib.sha256(self.program.digest.encode())
        for constant in self.constants:
            digest.update(contents(constant))
        return digest.hexdigest()


def _is_data(leaf: Any) -> bool:
    return isinstance(leaf, float) or (is_array(leaf) and str(leaf.dtype)[0] not in "<|o")


def _is_ours(value: Any) -> bool:
    """Whether it is only data and jaxes's code, as a test problem is, and so reads nothing else."""
    if isinstance(value, functools.partial):
        return _is_ours((value.func, value.args, *value.keywords.values()))
    if type(value) is tuple:
        return all(map(_is_ours, value))
    if isinstance(value, types.FunctionType):
        return value.__globals__.get("__name__", "").startswith("jaxes.") and not value.__closure__
    if dataclasses.is_dataclass(value):
        return type(value).__module__.startswith("jaxes.") and _is_ours((*vars(value).values(),))
    return value is None or isinstance(value, int | str) or _is_data(value)


def _like(value: Any, *leading: int) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(value)
    return jax.ShapeDtypeStruct((*leading, *kind.shape), kind.dtype)


def _trace_once(
    function: Function, layout: Layout, key: Array, own: tuple, metric: str | None, x: Any
) -> Computation:
    """Arrays and floats among the arguments are traced too, so that no loop body bakes them in."""
    leaves, treedef = jax.tree.flatten((function.fn, function.args))
    data = tuple(filter(_is_data, leaves))

    aux_layout, leading = None, x.shape[:-1] if function.batched else ()

    def call(data: tuple, x: Any, key: Array, own: tuple) -> tuple:
        nonlocal aux_layout
        traced = iter(data)
        fn, args = jax.tree.unflatten(treedef, [next(traced) if _is_data(a) else a for a in leaves])
        given, flat = layout.assembled(x) if isinstance(x, list) else layout.as_given(x), None
        with settings.as_traced():
            value = dataclasses.replace(function, fn=fn, args=args)(given, key, own)
        if metric is not None:
            return jnp.asarray(as_entry(metric, value)), None
        if function.has_aux:
            value, aux = pair(value)
            aux_layout, flat = flattened(as_arrays(aux), layout.dtype, leading)
        if function.batched:
            check_one_each(value, *leading)
        else:
            check_one_number(np.asarray(value) if isinstance(value, int | float) else value)
        return jnp.reshape(value, leading), flat

    try:
        closed = jax.make_jaxpr(call)(data, x, _like(key, *leading), jax.tree.map(_like, own))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            "JAX cannot trace the objective, the constraints or a metric: it applies a Python "
            "`if`, `float` or NumPy to x or to one of args. Use jnp.where for branches. Write it "
            "with jax.numpy, or pass jit=False to call it as plain Python."
        ) from error
    lifted = lift(closed)
    return Computation(lifted.constants + data, lifted.program, function.batched, aux=aux_layout)


def trace(
    function: Function,
    layout: Layout,
    key: Array,
    own: tuple,
    metric: str | None = None,
    rank: int | None = None,
) -> Computation:
    """Trace the function, and refuse one that comes out differently each time.

    A `metric` has a name. Given a `rank`, it is factored, unless it has a mesh.
    """
    ours, mesh = _is_ours((function.fn, function.args)), settings.callers_mesh()
    epoch = None if ours else _Epoch()

    def afresh(mesh: Mesh | None, rows: int = _TRIAL_ROWS) -> Computation:
        x: Any = jax.ShapeDtypeStruct((rows,) * function.batched + (layout.size,), layout.dtype)
        x = [jax.ShapeDtypeStruct(shape, layout.dtype) for shape in layout.shapes] if rank else x
        with _epoch(epoch), settings.on_mesh(mesh):
            found = _trace_once(function, layout, key, own, metric, x)
        own_mesh = mesh or _named_mesh(found)
        return dataclasses.replace(found, mesh=own_mesh, in_mesh=mesh is not None)

    def retrace(rows: int) -> Computation:
        with _forgetting():
            return afresh(mesh, rows)

    with _forgetting():
        first = afresh(mesh)
        if not ours and not _is_repeatable(first, lambda: afresh(mesh)):
            raise ValueError(
                "The objective, a constraint or a metric changes from call to call, as it does "
                "with NumPy's or Python's random numbers, and tracing would freeze that noise at "
                "one draw. Give the objective a parameter named `key` and draw with jax.random, or "
                "pass jit=False."
            )
        if mesh is not None and _named_mesh(first) is None:
            with contextlib.suppress(Exception):  # which shows that it needs the mesh
                if _same(first, plain := afresh(None)):
                    first, mesh = plain, None
    if rank and first.mesh:
        return trace(function, layout, key, own)
    if rank:
        rest = list(map(_like, (key, *jax.tree.leaves(own))))
        found = Factored.survey(first.program, first.constants, layout, rank, rest)
        return dataclasses.replace(first, factored=found)
    return dataclasses.replace(first, retrace=functools.cache(retrace)) if first.batched else first


@contextlib.contextmanager
def _forgetting() -> Iterator[None]:
    """JAX would keep the traces of every epoch, though no later call can use them.

    Finding them takes as long as its caches are full, so that waits until enough has been traced.
    """
    global _credit
    began = time.perf_counter()
    try:
        yield
    finally:
        traced = time.perf_counter()
        _credit += _FORGETTING_SHARE * (traced - began)
        if _credit >= 0:
            internals.forget_traces(lambda value: isinstance(value, _Epoch))
            _credit = traced - time.perf_counter()


def _named_mesh(computation: Computation) -> Mesh | None:
    """The mesh that its equations name, or over which its data are split."""
    shardings = [a.sharding for a in computation.constants if _is_concrete(a)]
    meshes: list[Any] = computation.program.meshes + [
        sharding.mesh
        for sharding in shardings
        if isinstance(sharding, NamedSharding)
        and (not sharding.is_fully_replicated or AxisType.Explicit in sharding.mesh.axis_types)
    ]
    return meshes[0] if meshes else None


def _is_concrete(array: Any) -> bool:
    return isinstance(array, jax.Array) and not is_traced(array)


def _is_repeatable(first: Computation, trace_again: Callable[[], Computation]) -> bool:
    """Whether a function whose trace is `first` gives the same computation and data again.

    A trace that equals an earlier call's shows that already, which saves the second one.
    """
    if not _is_quick_to_hash(first.constants):
        return _same(first, trace_again())
    digest = first.digest()
    if digest not in _repeatable:
        if not _same(first, trace_again()):
            return False
        _repeatable.append(digest)
    return True


def _is_quick_to_hash(data: tuple) -> bool:
    if is_traced(data) or sum(map(np.size, data)) > _MOST_HASHED:
        return False
    return all(array.is_fully_addressable for array in filter(_is_concrete, data))


def _same(first: Computation, second: Computation) -> bool:
    return first.program.digest == second.program.digest and all(
        a is b or is_traced((a, b)) or contents(a) == contents(b)
        for a, b in zip(first.constants, second.constants, strict=True)
    )
