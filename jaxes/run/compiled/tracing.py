"""Traces a user's function into a `Computation`.

Every call of jaxes traces the function afresh, since it may read global or closed-over values that
have changed. The trace is split into a program and its data, so an unchanged program needs no new
compilation. A second trace shows whether the function draws random numbers outside JAX, which
tracing would freeze.
"""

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

from jaxes.core.outputs import Outputs, as_arrays, flattened, is_integer, pair
from jaxes.lowrank.interpreter import Factored
from jaxes.run.inputs.objective import Function, as_entry, check_one_each, check_one_number
from jaxes.space.layout import Layout
from jaxes.utils import internals, settings
from jaxes.utils.jaxprs.cost import Cost
from jaxes.utils.jaxprs.programs import Program, contents, lift
from jaxes.utils.pytree import frozen, is_array, is_traced, static

# Flat points: an array, or `Factors` if the computation is factored.
Points = Any

# A batched objective is first traced for this many rows.
_TRIAL_ROWS = 2
# Freeing old traces may take this fraction of the time that is spent on tracing.
_FORGETTING_SHARE = 0.1
# The seconds that freeing may still take. It is negative while freeing is over its allowance.
_credit = 0.0
# An objective's data are hashed up to this many numbers. More may take longer than a second trace.
_MOST_HASHED = 2**20
# The digests of the latest computations that came out the same twice.
_repeatable: collections.deque[str] = collections.deque(maxlen=128)

# JAX keeps the trace of each jitted function and loop body, with the values that it read then.
# This context is part of the key of those caches, so a new value in it makes them miss.
_epoch = jax.make_user_context()


class _Epoch:
    """A value for `_epoch` that equals no other, and by which its traces are later found."""


@frozen
class Computation:
    """A traced function of a flat point, a key and a run's own arguments.

    Attributes:
        constants: The data that the function has read. They are the pytree's leaves, so new data
            need no new compilation.
        program: The equations, which take the constants as their first inputs.
        batched: Whether the program takes a fixed number of rows at once.
        retrace: For a batched computation, a function that traces it for another number of rows.
        mesh: The mesh over which each evaluation is spread and on which it must run, or None.
        in_mesh: Whether that mesh was set by `jax.set_mesh`, and not only named by arrays.
        aux: The layout of the objective's aux, or None if it has none.
        integer_aux: For each leaf of that aux, whether the objective returns it as integers.
        factored: If this is set, the computation takes low-rank `Factors` as its points, and its
            program takes the leaves of x in the place of a flat point.
    """

    constants: tuple
    program: Program = static()
    batched: bool = static(False)
    retrace: Callable[[int], "Computation"] | None = static(None)
    mesh: Mesh | None = static(None)
    in_mesh: bool = static(False)
    aux: Layout | None = static(None)
    integer_aux: tuple[bool, ...] = static(())
    factored: Factored | None = static(None)

    def __call__(self, x: Array, key: Array, own_args: tuple) -> Array:
        """Return the function's value at `x`, without any aux."""
        return self._outputs(x, key, own_args).values

    def flat(self, *inputs: Any) -> list[Array]:
        """Return the outputs of a function that `trace_flat` has traced."""
        return self.program(*self.constants, *jax.tree.leaves(inputs))

    def _outputs(self, x: Array, key: Array, own_args: tuple) -> Outputs:
        return Outputs(*self.program(*self.constants, x, key, *jax.tree.leaves(own_args)))

    def on_rows(
        self, points: Points, keys: Array, own_args: tuple, aux_constraints: Any = None
    ) -> Outputs:
        """Evaluate a block of points, and apply any traced `aux_constraints` to its aux."""
        if self.factored:
            own = jax.tree.leaves(own_args)
            outputs = Outputs(
                *self.factored.on_rows(self.program, self.constants, points, keys, own)
            )
        else:
            evaluate = self._outputs if self.batched else jax.vmap(self._outputs, (0, 0, None))
            outputs = evaluate(points, keys, own_args)
        if aux_constraints is None:
            return outputs
        g = jax.vmap(aux_constraints, (0, 0, None))(outputs.aux, keys, own_args)
        return outputs._replace(g=g.astype(points.dtype))

    def at_rows(self, count: int) -> "Computation":
        """Return the computation for blocks of `count` rows. Only a batched one changes.

        The result has no `retrace`, which is a new closure in each call of jaxes. So it compares
        equal to the same computation from another call, as a batched `self` does not.
        """
        return self if self.retrace is None else self.retrace(count)

    @property
    def largest_array(self) -> int:
        """The size of the largest array of one evaluation."""
        return (self.factored or self.program).largest_array // (_TRIAL_ROWS if self.batched else 1)

    @property
    def cost(self) -> Cost:
        """The cost of one evaluation."""
        cost = self.program.cost
        rows = _TRIAL_ROWS if self.batched else 1
        return Cost(cost.operations, cost.numbers // rows, cost.lapack_flops)

    def digest(self) -> str:
        """Return a hash of the program and its data."""
        digest = hashlib.sha256(self.program.digest.encode())
        for constant in self.constants:
            digest.update(contents(constant))
        return digest.hexdigest()


def _is_data(leaf: Any) -> bool:
    """Return whether a leaf is a float, or an array of anything but strings and objects."""
    return isinstance(leaf, float) or (is_array(leaf) and str(leaf.dtype)[0] not in "<|o")


def _is_ours(value: Any) -> bool:
    """Return whether a value consists of data and jaxes's own code, as a test problem does.

    Such a function reads nothing else, so one trace is enough, and JAX's caches are safe to use.
    """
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
    """Return the shape and dtype of a value, with further `leading` axes."""
    aval = jax.typeof(value)
    return jax.ShapeDtypeStruct((*leading, *aval.shape), aval.dtype)


def _trace_once(
    function: Function, layout: Layout, key: Array, own_args: tuple, metric: str | None, x: Any
) -> Computation:
    """Trace a function, and check the shape of its value.

    `x` is the shape of the flat point or points, or a list with the shape of each leaf of a point.
    The arrays and floats within the function and its `args` are traced too, so that no loop body
    keeps them as fixed values.
    """
    leaves, treedef = jax.tree.flatten((function.fn, function.args))
    data = tuple(filter(_is_data, leaves))

    aux_layout: Layout | None = None
    integer_aux: tuple[bool, ...] = ()
    leading = x.shape[:-1] if function.batched else ()

    def call(data: tuple, x: Any, key: Array, own_args: tuple) -> tuple:
        nonlocal aux_layout, integer_aux
        traced = iter(data)
        fn, args = jax.tree.unflatten(treedef, [next(traced) if _is_data(a) else a for a in leaves])
        users_x = layout.assembled(x) if isinstance(x, list) else layout.as_given(x)
        flat_aux = None
        with settings.as_traced():
            value = dataclasses.replace(function, fn=fn, args=args)(users_x, key, own_args)
        if metric is not None:
            return jnp.asarray(as_entry(metric, value)), None
        if function.has_aux:
            value, aux = pair(value)
            aux = as_arrays(aux)
            aux_layout, flat_aux = flattened(aux, layout.dtype, leading)
            integer_aux = tuple(map(is_integer, jax.tree.leaves(aux)))
        if function.batched:
            check_one_each(value, *leading)
        else:
            check_one_number(np.asarray(value) if isinstance(value, int | float) else value)
        return jnp.reshape(value, leading), flat_aux

    try:
        closed = jax.make_jaxpr(call)(data, x, _like(key, *leading), jax.tree.map(_like, own_args))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            "JAX cannot trace the objective, the constraints or a metric: it applies a Python "
            "`if`, `float` or NumPy to x or to one of args. Use jnp.where for branches. Write it "
            "with jax.numpy, or pass jit=False to call it as plain Python."
        ) from error
    lifted = lift(closed)
    constants = lifted.constants + data
    return Computation(
        constants, lifted.program, function.batched, aux=aux_layout, integer_aux=integer_aux
    )


def trace(
    function: Function,
    layout: Layout,
    key: Array,
    own_args: tuple,
    metric: str | None = None,
    rank: int | None = None,
) -> Computation:
    """Trace a user's function, and refuse one that comes out differently each time.

    Args:
        function: The function, with the arguments that all runs share.
        layout: The structure of x.
        key: An example of the key that the function gets.
        own_args: An example of a run's part of `per_run_args`.
        metric: The name of the function if it is no objective, and so may return an array.
        rank: If this is given, the computation takes low-rank factors of this rank, unless it
            turns out to have a mesh.
    """
    is_ours = _is_ours((function.fn, function.args))
    mesh = settings.callers_mesh()
    epoch = None if is_ours else _Epoch()

    def trace_on(mesh: Mesh | None, rows: int = _TRIAL_ROWS) -> Computation:
        x: Any = jax.ShapeDtypeStruct((rows,) * function.batched + (layout.size,), layout.dtype)
        x = [jax.ShapeDtypeStruct(shape, layout.dtype) for shape in layout.shapes] if rank else x
        with _epoch(epoch), settings.on_mesh(mesh):
            traced = _trace_once(function, layout, key, own_args, metric, x)
        own_mesh = mesh or _named_mesh(traced)
        return dataclasses.replace(traced, mesh=own_mesh, in_mesh=mesh is not None)

    def retrace(rows: int) -> Computation:
        with _forgetting():
            return trace_on(mesh, rows)

    with _forgetting():
        first = trace_on(mesh)
        if not is_ours and not _is_repeatable(first, lambda: trace_on(mesh)):
            raise ValueError(
                "The objective, a constraint or a metric changes from call to call, as it does "
                "with NumPy's or Python's random numbers, and tracing would freeze that noise at "
                "one draw. Give the objective a parameter named `key` and draw with jax.random, or "
                "pass jit=False."
            )
        if mesh is not None and _named_mesh(first) is None:
            # The caller has set a mesh, which the function may not use. It does if a trace without
            # the mesh fails or differs.
            with contextlib.suppress(Exception):
                if _same(first, without_mesh := trace_on(None)):
                    first = without_mesh
                    mesh = None
    if rank and first.mesh:
        return trace(function, layout, key, own_args)
    if rank:
        other_inputs = list(map(_like, (key, *jax.tree.leaves(own_args))))
        factored = Factored.survey(first.program, first.constants, layout, rank, other_inputs)
        return dataclasses.replace(first, factored=factored)
    return dataclasses.replace(first, retrace=functools.cache(retrace)) if first.batched else first


def trace_flat(fn: Callable, *examples: Any) -> Computation:
    """Trace a function of arrays like the `examples`, which returns a list of arrays."""
    with _forgetting(), _epoch(_Epoch()), settings.as_traced():
        lifted = lift(jax.make_jaxpr(fn)(*jax.tree.map(_like, examples)))
    return Computation(lifted.constants, lifted.program)


@contextlib.contextmanager
def _forgetting() -> Iterator[None]:
    """Free the traces of all epochs on leaving this context, if there is time to spare.

    JAX would keep those traces, though no later call can use them. Finding them takes longer the
    fuller JAX's caches are, so after each search the next waits until enough has been traced.
    """
    global _credit
    began = time.perf_counter()
    try:
        yield
    finally:
        ended = time.perf_counter()
        _credit += _FORGETTING_SHARE * (ended - began)
        if _credit >= 0:
            internals.forget_traces(lambda value: isinstance(value, _Epoch))
            _credit = ended - time.perf_counter()


def _named_mesh(computation: Computation) -> Mesh | None:
    """Return the mesh that a computation's equations name, or over which its data are split."""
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
    """Return whether a function whose trace is `first` gives the same program and data again.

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
    """Return whether the data are small, not traced, and held whole by this process."""
    if is_traced(data) or sum(map(np.size, data)) > _MOST_HASHED:
        return False
    return all(array.is_fully_addressable for array in filter(_is_concrete, data))


def _same(first: Computation, second: Computation) -> bool:
    """Return whether two traces have the same program and data. Tracers are taken to be equal."""
    return first.program.digest == second.program.digest and all(
        a is b or is_traced((a, b)) or contents(a) == contents(b)
        for a, b in zip(first.constants, second.constants, strict=True)
    )
