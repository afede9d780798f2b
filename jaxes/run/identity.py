"""Recognises the problem that a stored run belongs to, by digests of its inputs and functions.

Whatever the problem consists of is divided into named *parts*, such as one argument or one global
variable, so that a message can say which has changed. A checkpoint is refused if any part has. A
result that is passed as `resume=` goes on regardless, but forgets its values.
"""

import contextlib
import dataclasses
import sys
import warnings
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxes.core.state import State
from jaxes.run.call import Call
from jaxes.run.compiled.placing import computations
from jaxes.run.python_data import DATA, HINTS, Fingerprint, code_of, digest_inputs, reads
from jaxes.storage.strategy_json import is_own

_ADVICE = "Delete it or name another to start afresh, or pass it as resume= to go on regardless."
# The fields of a file's header that hold the digests at the levels PLAIN, DATA and HINTS.
_FIELDS = ("parts", "data", "hints")
_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"  # Bytecode differs between these.


class Part(NamedTuple):
    """The digests of a part of a traced objective. The fields are those of a `Fingerprint`."""

    digests: list[str]
    has_more: bool = False
    unknown: frozenset[str] = frozenset()


Parts = dict[str, Part | Fingerprint]


class Identity:
    """The digests of one call's problem, which it stores with its runs and compares with theirs.

    Args:
        call: The call.
        quick: Whether large data are only sampled. Every result holds quick digests, and a
            checkpoint holds full ones too.

    Attributes:
        method: How the parts were digested. Digests compare only under the same method. For a
            compiled call it names the versions of JAX and jaxes, because others may trace the same
            function to other equations.
    """

    def __init__(self, call: Call, quick: bool = False) -> None:
        self.call = call
        self.quick = quick
        self.method = "called as Python"
        self._traced: Parts = {}
        if call.hardware.compiled:
            self.method = f"traced with JAX {jax.__version__} and jaxes {_jaxes_version()}"
            self._traced = self._traced_parts()
        self._start = self._parts()
        # The digests that have been the same at every save so far, by field and by part.
        self._unchanged = _by_level(self._start)

    def _parts(self) -> Parts:
        """Digest the parts as they are now. A Python function may change them while it runs."""
        job = self.call.job
        problem = self.call.problem
        data = {f"per_run_args[{i}]": arg for i, arg in enumerate(problem.variants.args)}
        code: dict[str, Any] = {}
        if not self.call.hardware.compiled:
            data |= {f"args[{i}]": arg for i, arg in enumerate(job.objective.args)}
            code["the objective's code"] = code_of(job.objective.fn)
            for name in ("constraints", "aux_constraints", "update_carry"):
                if (constraint := getattr(job, name)) is not None:
                    data |= {f"{k} of the {name}": v for k, v in reads(constraint.fn).items()}
                    code[f"the code of the {name}"] = code_of(constraint.fn)
            if job.regret_of:
                regret = job.metrics["regret"].fn
                data |= {f"{k} of the regret": v for k, v in reads(regret).items()}
                code["the code of the regret"] = code_of(regret)
            data |= reads(job.objective.fn)
        elif job.objective.program.calls_back:
            code["the objective's callback"] = [
                getattr(callback, "callback_func", callback)  # JAX wraps the user's function.
                for callback in job.objective.program.callbacks
            ]
        parts: Parts = {
            **{name: Fingerprint(value, quick=self.quick) for name, value in data.items()},
            **{name: Fingerprint(value, HINTS, self.quick) for name, value in code.items()},
        }
        if is_own(problem.strategy_json) and not self.quick:
            # The JSON text does not show what a function among the options has in its closure.
            parts["the strategy or its optimizer"] = Fingerprint(
                problem.strategy, HINTS, opens_closures=True
            )
        return parts | self._traced

    def _traced_parts(self) -> Parts:
        """Digest the equations of the traced functions, and the data that they have read."""
        job = self.call.job
        regret = job.metrics["regret"] if job.regret_of else None
        traced = computations(
            (job.objective, job.constraints, job.aux_constraints, job.update_carry, regret)
        )
        draws = sorted({setting for c in traced for setting in c.program.draws})
        if self.quick:
            contents = [(c.program.digest, c.constants) for c in traced]
            digest = Fingerprint(contents, quick=True).digests[DATA]
        else:
            digest = "".join(c.digest() for c in traced)
        return {
            "the objective or its data": Part([digest]),
            "jax_threefry_partitionable": Part([str(draws)]),
        }

    def digests(self) -> dict:
        """Return the digests to store.

        A part that has changed during the run, such as a counter, is the objective's own state and
        says nothing of the problem. Its digests are left out from then on. For such a part among
        `args`, the field "changing" keeps the first and the latest digest, and a later call must
        match one of them.
        """
        now = self._parts()
        self._unchanged = {
            field: {k: v for k, v in digests.items() if self._unchanged[field].get(k) == v}
            for field, digests in _by_level(now).items()
        }
        changing = {
            name: [self._start[name].digests[DATA], part.digests[DATA]]
            for name, part in now.items()
            if name.startswith("args[") and name not in self._unchanged["data"]
        }
        own_state = {
            field: sorted(digests.keys() - self._unchanged[field].keys())
            for field, digests in _by_level(now).items()
        }
        left_out = {"changing": changing, "own state": own_state}
        return {"method": self.method, "python": _PYTHON, **self._unchanged, **left_out}

    def changes_since(self, stored: dict) -> list[str]:
        """Return the names of the parts that differ from the `stored` digests."""
        if stored.get("method") != self.method:
            return []
        plain, data, hints = self._differing(stored)
        changed = plain | data | (hints if stored.get("python") == _PYTHON else set())
        for name, known_digests in stored.get("changing", {}).items():
            if name in self._start and self._start[name].digests[DATA] not in known_digests:
                changed.add(name)
        # What was the objective's own state stays left out, even if it does not change from now on.
        for field, digests in self._unchanged.items():
            for name in stored.get("own state", {}).get(field, ()):
                digests.pop(name, None)
        return sorted(changed)

    def doubts_about(self, stored: dict | None) -> list[str]:
        """Return the reasons why a change since the `stored` digests could have gone unseen."""
        if stored is None:
            return ["it holds no record of the objective"]
        if stored["method"] != self.method:
            return [f"the objective was {stored['method']}, and is now {self.method}"]
        doubts = [
            f"{name} differs, which another version of Python or jaxes may explain"
            for name in sorted(self._differing(stored)[HINTS])
        ]
        for name, part in self._start.items():
            if part.unknown:
                doubts.append(f"{name} holds a {min(part.unknown)}, which cannot be compared")
            elif "data" not in stored and name in stored["parts"] and part.has_more:
                doubts.append(f"it holds only part of {name}")
        return doubts

    def _differing(self, stored: dict) -> list[set[str]]:
        """Return the names of the parts whose digests differ, at each of the three levels."""
        return [
            {k for k, v in stored.get(field, {}).items() if digests.get(k, v) != v}
            for field, digests in _by_level(self._start).items()
        ]


class CallIdentity:
    """Recognises the call that wrote a checkpoint: its problem, and where its runs began."""

    def __init__(self, call: Call) -> None:
        problem = call.problem
        starts = problem.starts
        start = dataclasses.replace(starts.start, sigma=starts.start.each_sigma)
        resume = problem.resume
        earlier = resume and resume.state and (resume.state.random.seed, resume.num_evals)
        self.problem = Identity(call)
        # Every format version has this digest of all inputs together.
        self.inputs = digest_inputs(
            (starts.keys, start, problem.given, problem.variants.args, earlier)
        )
        inputs = {
            "key": starts.keys,
            "x0": start.x,
            "sigma0": start.sigma,
            "bounds": start.bounds,
            "args": problem.given[1],
            "per_run_args": problem.variants.args,
            "carry": problem.carry,
            "resume": earlier,
        }
        self.each_input = {name: digest_inputs(value) for name, value in inputs.items()}

    def header(self) -> dict:
        """Return the fields that identify the call in the header of a checkpoint."""
        return {"call": self.inputs, "inputs": self.each_input, "objective": self.problem.digests()}

    def changes_since(self, header: dict) -> list[str]:
        """Return the names of what differs from the call that wrote this header."""
        changed = [k for k, v in header.get("inputs", {}).items() if self.each_input[k] != v]
        changed = changed or self.problem.changes_since(header.get("objective") or {})
        if not changed and header.get("call") != self.inputs:
            return ["key, x0, sigma0, bounds or args"]
        return changed

    def check(self, file: Path, header: dict) -> None:
        """Raise an error if `file` is the checkpoint of another call, and warn if it may be."""
        if changed := self.changes_since(header):
            raise ValueError(
                f"{file} is the checkpoint of another call: {', '.join(changed)} changed. {_ADVICE}"
            )
        if doubts := self.problem.doubts_about(header.get("objective")):
            warnings.warn(
                f"{file} goes on unchecked for a change of the problem: {'; '.join(doubts)}. If "
                "the problem is another, delete the checkpoint or name another.",
                stacklevel=2,
            )


def digests_of_run(call: Call, state: State) -> dict[str, str]:
    """Return digests of all that decides a compiled run's next steps, by its name for the user."""
    job = call.job
    return {
        "the objective or its data": digest_inputs([each.digest() for each in computations(job)]),
        "the strategy": digest_inputs(call.problem.strategy_json),
        "max_evals, target or record": digest_inputs((job.budget, call.record_rows)),
        "x0, key, another option, or the run that they resume": digest_inputs(state),
    }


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
