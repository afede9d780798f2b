"""Traced computations that can be hashed and compared.

Two *programs* are equal if they have the same equations, and so compute the same from the same
inputs. `lift` turns the data that a trace has read into inputs, so that one compilation can serve
traces that differ only in their data.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var
from jax.sharding import Mesh

from jaxes.utils.jaxprs import closed
from jaxes.utils.jaxprs.callbacks import Slot, is_callback, map_callbacks
from jaxes.utils.jaxprs.cost import Cost, cost_of, largest_array
from jaxes.utils.pytree import is_array

# These parameters only name an operation or give its derivative, and do not change its value.
_IGNORED_PARAMETERS = frozenset(
    {"name", "jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "symbolic_zeros"}
    | {"computation"}  # A reduction holds the same function as a jaxpr too.
)
# Stands in for a callback, or for a checkpointing policy, which only a derivative reads.
_ANY = object()
# The depth to which `_comparable` takes a parameter apart.
_DEPTH = 8
# The types whose `repr` says all about a value.
_PLAIN = (bool, int, float, complex, str, bytes, type(None), np.dtype, enum.Enum)

# Gives the text of an abstract value. It is cached because JAX is slow to print one.
_text_of = functools.lru_cache(maxsize=1024)(str)


def contents(array: Any) -> bytes:
    """Return the dtype, the shape and the data of an array or a random key, as bytes to hash."""
    if jax.dtypes.issubdtype(getattr(array, "dtype", np.float32), jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    return f"{array.dtype}{array.shape}".encode() + array.tobytes()


class _Identical:
    """Wraps an object that has no hash, so that a cache's key can compare it by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identical) and other.value is self.value


@dataclasses.dataclass(frozen=True)
class _Form:
    """All that identifies a program, apart from its callbacks.

    Attributes:
        digest: The program's digest.
        opaque: The parameters that the digest cannot cover. They are compared but not hashed.
    """

    digest: str
    opaque: tuple = dataclasses.field(hash=False)


class Program:
    """A jaxpr that can be hashed, compared and called.

    The jaxpr has no constants, except those of the jitted functions within it.

    Attributes:
        jaxpr: The computation.
        digest: A SHA-256 hash of the equations, which is the same in another process.
        form: A value that is equal for programs that differ only in their `callbacks`.
        callbacks: The Python callbacks within the program.
        has_effects: Whether a call can be seen from outside, as one with a callback can.
        draws: The value of `jax_threefry_partitionable` at each equation that draws random numbers.
            The list is empty if the program draws none.
        calls_back: Whether a callback to Python can change the program's result.
        meshes: The device meshes that the equations name, to shard their arrays over.
        num_bytes: The total size of the arrays that are embedded in the program.
    """

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.calls_back = False
        self.num_bytes = 0
        self.draws: list[bool] = []
        self.meshes: list[Mesh] = []
        self.callbacks: list[Any] = []
        self.jaxpr = jaxpr
        self._hash = hashlib.sha256()
        self._opaque: list[Any] = []  # The parameters that the digest cannot cover.
        self._read(jaxpr)
        map_callbacks(self._collect_callback, jaxpr)
        self.has_effects = bool(self.callbacks or jaxpr.effects)
        self.digest = self._hash.hexdigest()
        self.form = _Form(self.digest, tuple(self._opaque))

    @functools.cached_property
    def cost(self) -> Cost:
        """The cost of one call."""
        return cost_of(self.jaxpr)

    @functools.cached_property
    def largest_array(self) -> int:
        """The number of elements in the largest array that the program computes."""
        return max(map(largest_array, self.jaxpr.eqns), default=1)

    def __call__(self, *inputs: Any) -> list:
        return closed.as_function(self.jaxpr)(*inputs)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Program)
            and self.form == other.form
            and self.callbacks == other.callbacks
        )

    def with_slots(self, slots: list[Slot]) -> "Program":
        """Return the program with a new `Slot` for each callback, and append those to `slots`."""

        def slot(_: Any) -> Slot:
            slots.append(Slot())
            return slots[-1]

        return Program(map_callbacks(slot, self.jaxpr)) if self.callbacks else self

    def _collect_callback(self, callback: Any) -> Any:
        self.callbacks.append(callback)
        return callback

    def _read(self, jaxpr: Jaxpr) -> None:
        """Add a jaxpr's equations to the digest, and note their random draws and callbacks."""
        # Variables are numbered in order of appearance, which is the same in every trace.
        numbers: dict[Var, int] = {}

        def note_variables(atoms: Sequence) -> None:
            """Hash the variables as one text, since a simulator has tens of thousands."""
            text = f"[{len(atoms)}"
            for atom in atoms:
                if isinstance(atom, Literal):
                    self._note(atom.val)
                    text += f" literal:{_text_of(atom.aval)}"
                else:
                    text += f" {numbers.setdefault(atom, len(numbers))}:{_text_of(atom.aval)}"
            self._hash.update(text.encode())

        note_variables([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            parameters = [
                (key, _ANY if is_callback(equation, key) or key == "policy" else value)
                for key, value in sorted(equation.params.items())
                if key not in _IGNORED_PARAMETERS
            ]
            self._opaque.append(repr(equation.ctx))
            self._note((name, *itertools.chain(*parameters)))
            note_variables([*equation.invars, *equation.outvars])
            if name.startswith(("random_", "rng_", "threefry")):
                with equation.ctx.manager:
                    self.draws.append(jax.threefry_partitionable.value)
            self.calls_back |= name in ("pure_callback", "io_callback", "buffer_callback")
        note_variables(jaxpr.outvars)

    def _note(self, value: Any) -> None:
        """Add a parameter or a constant to the digest, or to `_opaque` if it is of unknown type."""
        if isinstance(value, _PLAIN):
            self._hash.update(repr(value).encode() + b",")
        elif isinstance(value, closed.Closed):
            self._read(closed.parts(value)[0])
            self._note(list(value.consts))
        elif isinstance(value, Jaxpr):
            self._read(value)
        elif isinstance(value, tuple | list):
            self._hash.update(b"(%d" % len(value))
            for item in value:
                self._note(item)
        elif is_array(value) or hasattr(value, "__array__"):
            data = contents(value)
            self._hash.update(data)
            self.num_bytes += len(data)
        else:
            self._hash.update(b"?")
            if isinstance(mesh := getattr(value, "mesh", value), Mesh) and not mesh.empty:
                self.meshes.append(mesh)
            self._opaque.append(_comparable(value))


def _comparable(value: Any, depth: int = _DEPTH) -> Any:
    """Return a stand-in for `value` that compares equal between two traces of the same code.

    An object that equals only itself is taken apart into its attributes, because each trace may
    make a new one.
    """
    kind = type(value)
    if depth and kind in (tuple, list, dict):
        items = value.items() if kind is dict else value
        return kind, [_comparable(item, depth - 1) for item in items]
    if depth and not jax.tree_util.all_leaves([value]) and not _has_hash(value):
        leaves, treedef = jax.tree.flatten(value)
        return treedef, _comparable(leaves, depth - 1)
    if depth and kind.__eq__ is object.__eq__ and kind.__reduce__ is object.__reduce__:
        # These errors arise if the object's attributes are not all of its state.
        with contextlib.suppress(TypeError, IndexError):
            if attributes := object.__reduce_ex__(value, 4)[2]:
                return kind, _comparable(attributes, depth - 1)
    return value if _has_hash(value) else _Identical(value)


def _has_hash(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


@dataclasses.dataclass(frozen=True)
class Lifted:
    """A traced computation, split into its equations and its data.

    Attributes:
        program: The equations. `program(*constants, *inputs)` is the computation that was traced.
        constants: The arrays and numbers that the trace has read.
    """

    program: Program
    constants: tuple


def lift(traced: Any) -> Lifted:
    """Turn the arrays and numbers that a trace has read into the leading inputs of a program."""
    jaxpr, read = closed.parts(traced)
    if any(isinstance(constant, jax.Ref) for constant in read):
        raise TypeError(
            "The objective, a constraint or a metric uses a jax.Ref that was made outside it, but "
            "evaluations run side by side and can share no state. Read it beforehand, as "
            "args=(ref[...],), or pass jit=False."
        )
    variables = list(jaxpr.constvars)
    constants = list(read)

    def as_input(atom: Any) -> Any:
        """Replace a literal by a new input variable, and add its value to the constants."""
        if not isinstance(atom, Literal):
            return atom
        variables.append(Var(atom.aval))
        constants.append(np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
        return variables[-1]

    equations = [
        equation
        if _needs_literals(equation)
        else equation.replace(invars=list(map(as_input, equation.invars)))
        for equation in jaxpr.eqns
    ]
    inputs = [*variables, *jaxpr.invars]
    debug_info = jaxpr.debug_info._replace(arg_names=("",) * len(inputs))
    without_constants = Jaxpr([], inputs, jaxpr.outvars, equations, jaxpr.effects, debug_info)
    arrays = tuple(c if isinstance(c, jax.Array) else np.asarray(c) for c in constants)
    return Lifted(Program(without_constants), arrays)


def _needs_literals(equation: Any) -> bool:
    """Return whether an equation should keep its literals, and not take them as inputs.

    The compiler makes a known power, or a division by a known integer, many times cheaper.
    """
    name = equation.primitive.name
    if name in ("div", "rem"):
        return jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.integer)
    return name == "pow"
