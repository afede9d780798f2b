"""A traced computation as a value: two are equal if they compute the same from the same inputs."""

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
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxpr_as_fun
from jax.sharding import Mesh

from jaxes.utils.jaxprs.callbacks import Slot, is_callback, map_callbacks
from jaxes.utils.jaxprs.cost import Cost, cost_of, largest_array
from jaxes.utils.pytree import is_array

# Parameters that name an operation or give its derivative, and do not change its value.
_IDLE_PARAMETERS = frozenset(
    {"name", "jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "symbolic_zeros"}
    | {"computation"}  # a reduction has its jaxpr too
)
_ANY = object()  # in the place of a callback, or of a policy, which only a derivative reads
_DEPTH = 8  # to which a parameter is taken apart
_PLAIN = (bool, int, float, complex, str, bytes, type(None), np.dtype, enum.Enum)


_text_of = functools.lru_cache(maxsize=1024)(str)  # of a type, which takes JAX long to print


def contents(array: Any) -> bytes:
    """The bytes of an array or a key, with its dtype and shape."""
    if jax.dtypes.issubdtype(getattr(array, "dtype", np.float32), jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    return f"{array.dtype}{array.shape}".encode() + array.tobytes()


class _Identical:
    """Lets an object that has no hash into a cache's key."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identical) and other.value is self.value


@dataclasses.dataclass(frozen=True)
class _Form:
    digest: str
    opaque: tuple = dataclasses.field(hash=False)


class Program:
    """A jaxpr that has no constants but those of the jitted functions within it.

    Attributes:
        digest: Of its equations. It is the same in another process.
        form: Equal for programs that differ only in their `callbacks`.
        has_effects: Whether a call can be seen from outside, as one with a callback can.
        draws: The settings under which it draws random numbers; empty if it draws none.
        calls_back: Whether a callback to Python can change its value.
        meshes: Those that it names, to place its arrays on.
        num_bytes: Of the arrays within it.
    """

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.calls_back, self.num_bytes = False, 0
        self.draws: list[bool] = []
        self.meshes: list[Mesh] = []
        self.callbacks: list[Any] = []
        self.jaxpr, self._hash = jaxpr, hashlib.sha256()
        self._opaque: list[Any] = []  # what the digest does not hold
        self._read(jaxpr)
        map_callbacks(self._listed, jaxpr)
        self.has_effects = bool(self.callbacks or jaxpr.effects)
        self.digest = self._hash.hexdigest()
        self.form = _Form(self.digest, tuple(self._opaque))

    @functools.cached_property
    def cost(self) -> Cost:
        """The cost of one call."""
        return cost_of(self.jaxpr)

    @functools.cached_property
    def largest_array(self) -> int:
        """The numbers in the largest array that the program computes."""
        return max(map(largest_array, self.jaxpr.eqns), default=1)

    def __call__(self, *inputs: Any) -> list:
        return jaxpr_as_fun(ClosedJaxpr(self.jaxpr, ()))(*inputs)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Program)
            and self.form == other.form
            and self.callbacks == other.callbacks
        )

    def with_slots(self, slots: list[Slot]) -> "Program":
        """A copy with a new slot for each callback, which it adds to `slots`."""

        def slot(_: Any) -> Slot:
            slots.append(Slot())
            return slots[-1]

        return Program(map_callbacks(slot, self.jaxpr)) if self.callbacks else self

    def _listed(self, callback: Any) -> Any:
        self.callbacks.append(callback)
        return callback

    def _read(self, jaxpr: Jaxpr) -> None:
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
                if key not in _IDLE_PARAMETERS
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
        if isinstance(value, _PLAIN):
            self._hash.update(repr(value).encode() + b",")
        elif isinstance(value, ClosedJaxpr):
            self._read(value.jaxpr)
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
    """An object that equals only itself is taken apart, since each trace may make a new one."""
    kind = type(value)
    if depth and kind in (tuple, list, dict):
        items = value.items() if kind is dict else value
        return kind, [_comparable(item, depth - 1) for item in items]
    if depth and not jax.tree_util.all_leaves([value]) and not _has_hash(value):
        leaves, treedef = jax.tree.flatten(value)
        return treedef, _comparable(leaves, depth - 1)
    if depth and kind.__eq__ is object.__eq__ and kind.__reduce__ is object.__reduce__:
        with contextlib.suppress(TypeError, IndexError):  # if its attributes are not all its state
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
    """`program(*constants, *inputs)` is the computation that was traced."""

    program: Program
    constants: tuple


def lift(closed: ClosedJaxpr) -> Lifted:
    """CompiledRound the arrays and numbers that a trace has read into leading inputs."""
    if any(isinstance(constant, jax.Ref) for constant in closed.consts):
        raise TypeError(
            "The objective, a constraint or a metric uses a jax.Ref that was made outside it, but "
            "evaluations run side by side and can share no state. Read it beforehand, as "
            "args=(ref[...],), or pass jit=False."
        )
    jaxpr = closed.jaxpr
    variables, constants = list(jaxpr.constvars), list(closed.consts)

    def as_input(atom: Any) -> Any:
        if not isinstance(atom, Literal):
            return atom
        variables.append(Var(atom.aval))
        constants.append(np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
        return variables[-1]

    equations = [
        e if _needs_literals(e) else e.replace(invars=list(map(as_input, e.invars)))
        for e in jaxpr.eqns
    ]
    inputs = [*variables, *jaxpr.invars]
    info = jaxpr.debug_info._replace(arg_names=("",) * len(inputs))
    opened = Jaxpr([], inputs, jaxpr.outvars, equations, jaxpr.effects, info)
    plain = tuple(c if isinstance(c, jax.Array) else np.asarray(c) for c in constants)
    return Lifted(Program(opened), plain)


def _needs_literals(equation: Any) -> bool:
    """The compiler makes a known power, or a known whole divisor, many times cheaper."""
    name = equation.primitive.name
    if name in ("div", "rem"):
        return jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.integer)
    return name == "pow"
