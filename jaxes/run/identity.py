"""What tells a checkpoint's call from another: digests of its inputs and of its objective.

What is sure to differ is refused. What may differ, or cannot be compared, gets a warning.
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

_MEND = "Delete it or name another to start afresh, or pass it as resume= to go on regardless."
_FIELDS = ("parts", "data", "hints")  # of the header, one for each level of a `Fingerprint`


class Part(NamedTuple):
    """What a `Fingerprint` has."""

    digests: list[str]
    has_more: bool = False
    unknown: frozenset[str] = frozenset()


Parts = dict[str, Part | Fingerprint]


class Identity:
    """`parts()` gives fingerprints by name. They compare only under the same `method`."""

    def __init__(self, inputs: str, method: str, parts: Callable[[], Parts]) -> None:
        self.inputs, self.method, self.parts = inputs, method, parts
        self._start = parts()
        self._steady = _by_level(self._start)

    @staticmethod
    def of_computations(inputs: str, computations: list[Computation]) -> "Identity":
        """Another version of JAX or of jaxes may trace the same function to other equations."""
        method = f"traced with JAX {jax.__version__} and jaxes {_own_version()}"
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
        inputs: str, function: Function, limits: dict[str, Function | None], per_run_args: tuple
    ) -> "Identity":
        def parts() -> Parts:
            found = {f"args[{i}]": arg for i, arg in enumerate(function.args)}
            found |= {f"per_run_args[{i}]": arg for i, arg in enumerate(per_run_args)}
            code = {"the objective's code": code_of(function.fn)}
            for name, g in limits.items():
                if g is not None:
                    found |= {f"{k} of the {name}": v for k, v in reads(g.fn).items()}
                    code[f"the code of the {name}"] = code_of(g.fn)
            return {
                **{
                    name: Fingerprint(value) for name, value in (found | reads(function.fn)).items()
                },
                **{name: Fingerprint(value, HINTS) for name, value in code.items()},
            }

        return Identity(inputs, "called as Python", parts)

    def header(self) -> dict:
        """What has changed during the run, such as a counter, is the objective's own state."""
        now = self.parts()
        self._steady = {
            field: {k: v for k, v in digests.items() if self._steady[field].get(k) == v}
            for field, digests in _by_level(now).items()
        }
        changing = {
            name: [self._start[name].digests[DATA], part.digests[DATA]]
            for name, part in now.items()
            if name.startswith("args[") and name not in self._steady["data"]
        }
        objective = {"method": self.method, **self._steady, "changing": changing}
        return {"call": self.inputs, "objective": objective}

    def check(self, file: Path, header: dict) -> None:
        if header.get("call") != self.inputs:
            raise ValueError(
                f"{file} is the checkpoint of another call: key, x0, sigma0, bounds or args "
                f"differ. {_MEND}"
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
        """Refuse what has changed, and give the doubts about the rest."""
        now = self.parts()
        plain, data, hints = (
            {k for k, v in stored.get(field, {}).items() if digests.get(k, v) != v}
            for field, digests in _by_level(now).items()
        )
        if changed := sorted(plain | data):
            raise ValueError(
                f"{file} is the checkpoint of another call: {', '.join(changed)} changed. {_MEND}"
            )
        doubts = [f"{name} differs in code or in private attributes" for name in sorted(hints)]
        for name, part in now.items():
            known = stored.get("changing", {}).get(name)
            if part.unknown:
                doubts.append(f"{name} holds a {min(part.unknown)}, which cannot be compared")
            elif "data" not in stored and name in stored["parts"] and part.has_more:
                doubts.append(f"it holds only part of {name}")
            elif known and part.digests[DATA] not in known:
                doubts.append(f"the objective changes {name}, which is not as it was")
        # What was the objective's own state then is its own state now.
        plain_then = now.keys() & stored["parts"].keys()
        self._steady = {
            field: {k: v for k, v in digests.items() if k in stored.get(field, plain_then)}
            for field, digests in self._steady.items()
        }
        return doubts


def _by_level(parts: Parts) -> dict[str, dict[str, str]]:
    return {
        field: {k: part.digests[level] for k, part in parts.items() if level < len(part.digests)}
        for level, field in enumerate(_FIELDS)
    }


def _own_version() -> str:
    with contextlib.suppress(metadata.PackageNotFoundError):
        return metadata.version("jaxes")
    return "from source"
