"""Recognises the call that wrote a checkpoint, by digests of its inputs and of its objective.

A checkpoint is refused if the problem is sure to have changed. If the problem may have changed, or
cannot be compared, the run goes on with a warning.

Whatever the objective consists of is divided into named *parts*, such as one argument or one global
variable, so that a message can say which has changed.
"""

import contextlib
import warnings
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import jax

from jaxes.run.compiled.tracing import Computation
from jaxes.run.inputs.objective import Function
from jaxes.run.python_data import DATA, HINTS, Fingerprint, code_of, reads

_ADVICE = "Delete it or name another to start afresh, or pass it as resume= to go on regardless."
# The fields of a file's header that hold the digests at the levels PLAIN, DATA and HINTS.
_FIELDS = ("parts", "data", "hints")


class Part(NamedTuple):
    """The digests of a part of a traced objective. The fields are those of a `Fingerprint`."""

    digests: list[str]
    has_more: bool = False
    unknown: frozenset[str] = frozenset()


Parts = dict[str, Part | Fingerprint]


class Identity:
    """The digests of one call, which it writes into its checkpoints and compares with theirs.

    Attributes:
        inputs: One digest of the keys, x0, sigma0, the bounds and the arguments.
        method: How the parts were digested. Digests compare only under the same method.
        parts: A function that digests the parts as they are now. A Python objective may change them
            while it runs.
    """

    def __init__(self, inputs: str, method: str, parts: Callable[[], Parts]) -> None:
        self.inputs = inputs
        self.method = method
        self.parts = parts
        self._start = parts()
        # The digests that have been the same at every save so far, by field and by part.
        self._unchanged = _by_level(self._start)

    @staticmethod
    def of_computations(inputs: str, computations: list[Computation]) -> "Identity":
        """Identify a compiled call by the traced equations of its functions, and by their data.

        The method names the versions of JAX and jaxes, because others may trace the same function
        to other equations.
        """
        method = f"traced with JAX {jax.__version__} and jaxes {_jaxes_version()}"
        digest = "".join(c.digest() for c in computations)
        programs = [c.program for c in computations]
        draws = sorted({setting for program in programs for setting in program.draws})
        unknown = frozenset({"callback"} if any(p.calls_back for p in programs) else ())
        parts: Parts = {
            "the objective or its data": Part([digest], unknown=unknown),
            "jax_threefry_partitionable": Part([str(draws)]),
        }
        return Identity(inputs, method, lambda: parts)

    @staticmethod
    def of_python(
        inputs: str,
        function: Function,
        constraints: dict[str, Function | None],
        per_run_args: tuple,
    ) -> "Identity":
        """Identify a call with `jit=False` by the data that its functions read, and by their code.

        `constraints` maps the names "constraints" and "aux_constraints" to those functions.
        """

        def parts() -> Parts:
            data = {f"args[{i}]": arg for i, arg in enumerate(function.args)}
            data |= {f"per_run_args[{i}]": arg for i, arg in enumerate(per_run_args)}
            code = {"the objective's code": code_of(function.fn)}
            for name, constraint in constraints.items():
                if constraint is not None:
                    data |= {f"{k} of the {name}": v for k, v in reads(constraint.fn).items()}
                    code[f"the code of the {name}"] = code_of(constraint.fn)
            data |= reads(function.fn)
            return {
                **{name: Fingerprint(value) for name, value in data.items()},
                **{name: Fingerprint(value, HINTS) for name, value in code.items()},
            }

        return Identity(inputs, "called as Python", parts)

    def header(self) -> dict:
        """Return the fields that identify the call in the header of a checkpoint.

        A part that has changed during the run, such as a counter, is the objective's own state and
        says nothing of the problem. Its digests are left out from then on. For such a part among
        `args`, the field "changing" keeps the first and the latest digest, and a later call gets a
        warning if it matches neither.
        """
        now = self.parts()
        self._unchanged = {
            field: {k: v for k, v in digests.items() if self._unchanged[field].get(k) == v}
            for field, digests in _by_level(now).items()
        }
        changing = {
            name: [self._start[name].digests[DATA], part.digests[DATA]]
            for name, part in now.items()
            if name.startswith("args[") and name not in self._unchanged["data"]
        }
        objective = {"method": self.method, **self._unchanged, "changing": changing}
        return {"call": self.inputs, "objective": objective}

    def check(self, file: Path, header: dict) -> None:
        """Raise an error if `file` is the checkpoint of another call, and warn if it may be."""
        if header.get("call") != self.inputs:
            raise ValueError(
                f"{file} is the checkpoint of another call: key, x0, sigma0, bounds or args "
                f"differ. {_ADVICE}"
            )
        stored = header.get("objective")
        if stored is None:
            doubts = ["it holds no record of the objective"]
        elif stored["method"] != self.method:
            doubts = [f"the objective was {stored['method']}, and is now {self.method}"]
        else:
            doubts = self._compare(file, stored)
        if doubts:
            warnings.warn(
                f"{file} goes on unchecked for a change of the problem: {'; '.join(doubts)}. If "
                "the problem is another, delete the checkpoint or name another.",
                stacklevel=2,
            )

    def _compare(self, file: Path, stored: dict) -> list[str]:
        """Raise an error if any data differ from the `stored` digests, and return lesser doubts."""
        now = self.parts()
        # These are the names of the parts that differ, at each of the three levels.
        plain, data, hints = (
            {k for k, v in stored.get(field, {}).items() if digests.get(k, v) != v}
            for field, digests in _by_level(now).items()
        )
        if changed := sorted(plain | data):
            raise ValueError(
                f"{file} is the checkpoint of another call: {', '.join(changed)} changed. {_ADVICE}"
            )
        doubts = [f"{name} differs in code or in private attributes" for name in sorted(hints)]
        for name, part in now.items():
            known_digests = stored.get("changing", {}).get(name)
            if part.unknown:
                doubts.append(f"{name} holds a {min(part.unknown)}, which cannot be compared")
            elif "data" not in stored and name in stored["parts"] and part.has_more:
                doubts.append(f"it holds only part of {name}")
            elif known_digests and part.digests[DATA] not in known_digests:
                doubts.append(f"the objective changes {name}, which is not as it was")
        # A part that the file left out was the objective's own state, and stays out. An older file
        # has only plain digests, which then decide for every level.
        stored_names = now.keys() & stored["parts"].keys()
        self._unchanged = {
            field: {k: v for k, v in digests.items() if k in stored.get(field, stored_names)}
            for field, digests in self._unchanged.items()
        }
        return doubts


def _by_level(parts: Parts) -> dict[str, dict[str, str]]:
    """Arrange the digests as a header holds them: by field, and then by the name of the part."""
    return {
        field: {k: part.digests[level] for k, part in parts.items() if level < len(part.digests)}
        for level, field in enumerate(_FIELDS)
    }


def _jaxes_version() -> str:
    with contextlib.suppress(metadata.PackageNotFoundError):
        return metadata.version("jaxes")
    return "from source"
