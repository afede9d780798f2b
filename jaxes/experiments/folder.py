"""The folder in which an experiment keeps its pairs, so that another call can go on with them.

The file `experiment.json` holds the settings. Each problem has a subfolder, with a saved result for
each finished pair, and a checkpoint for a pair that was under way.
docs/reference/files.md gives the format.
"""

import contextlib
import hashlib
import json
import os
import re
import shutil
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from jaxes.experiments.pairs import Outcome, Pair
from jaxes.run.call import Call
from jaxes.run.identity import CallIdentity
from jaxes.run.python_data import digest_inputs
from jaxes.storage import reading, writing
from jaxes.storage.loading import parts_in
from jaxes.storage.locks import exclusively
from jaxes.storage.strategy_json import agrees
from jaxes.utils.precision import enable_x64

_INDEX = "experiment.json"
_LONGEST_NAME = 40
# A pair's result depends on these options too, and `CallIdentity` does not tell them apart.
_SETTINGS = (
    *("max_evals", "target", "maximize", "restarts", "share_keys", "final_check", "record"),
    *("integrality", "log_scale", "categorical", "keep_feasible", "has_aux", "eval_timeout"),
)


def file_name(name: str) -> str:
    """Return a name that is safe on any file system, and that no other name shares."""
    readable = re.sub(r"[^A-Za-z0-9]+", "_", name)[:_LONGEST_NAME]
    return f"{readable}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"


class Folder:
    """An experiment's folder. One that belongs to another experiment is refused, and left as it is.

    Args:
        path: The user's `folder`, which is made if it is missing.
        settings: What all pairs share, as JSON's values by name.
        problems: The names of the experiment's problems.
    """

    def __init__(self, path: str | os.PathLike, settings: dict[str, Any], problems: set) -> None:
        self.path = writing.real_path(path)
        if self.path.is_file():
            raise ValueError(f"An experiment is kept in a folder, but {path} is a file.")
        index = self.path / _INDEX
        if not index.exists():
            _write_json(index, settings)
        stored = _read_json(index)
        if changed := [name for name, value in settings.items() if stored.get(name) != value]:
            raise ValueError(
                f"{path} holds another experiment: {', '.join(changed)} changed. Name another "
                "folder."
            )
        saved_problems = {file.parent.name for file in self.path.glob("*/*.npz")}
        if saved_problems and saved_problems.isdisjoint(map(file_name, problems)):
            raise ValueError(
                f"{path} holds another experiment: every problem changed. Name another folder, or "
                "pass the earlier problems together with the new ones."
            )

    def locked(self) -> contextlib.AbstractContextManager:
        """Return a context in which no other job can run pairs in this folder."""
        return exclusively(self.path, self.path / ".lock")

    def checkpoint(self, pair: Pair) -> Path:
        """Return the folder in which a pair is saved while it runs."""
        return self._file(pair, ".unfinished")

    def finished(self, pairs: list[Pair]) -> dict[tuple[str, str], Outcome]:
        """Load the finished pairs, or raise an error if any saved pair is another call's."""
        outcomes = {}
        conflicts = []
        for pair in pairs:
            if (file := self._saved(pair)) is None:
                continue
            with enable_x64(pair.task.x64):
                call = Call.read(pair.arguments())
                result, header = reading.read(file)
                identity = CallIdentity(call)
                is_finished = file == self._file(pair, ".npz")
                if changed := self._changes(pair, call, header) or identity.changes_since(header):
                    problem, strategy = pair.names
                    conflicts.append(
                        f"for {strategy!r} on {problem!r}, {', '.join(changed)} changed "
                        f"({file if is_finished else file.parent})"
                    )
                elif is_finished:
                    identity.check(file, header)  # This warns if a change could have gone unseen.
                    like = call.problem.layout.as_given(np.asarray(call.problem.starts.start.x))
                    result = result if "tree" in header else reading.read(file, like)[0]
                    assessed = np.array(header["assessed"]) if "assessed" in header else None
                    outcomes[pair.names] = Outcome(pair.task.facts, call.present(result), assessed)
        if conflicts:
            raise ValueError(
                f"{self.path} holds another experiment: {'; '.join(conflicts)}. Name another "
                "folder, or delete what is named in brackets to run those pairs again."
            )
        return outcomes

    def begin(self, pair: Pair) -> None:
        """Note the settings of a pair that is about to run."""
        _write_json(self._file(pair, ".json"), {"names": pair.names, **_digests(pair)})

    def finish(self, pair: Pair, outcome: Outcome, identity: CallIdentity) -> None:
        """Save a finished pair, and then remove its checkpoint."""
        header = identity.header()
        if outcome.assessed is not None:
            header["assessed"] = outcome.assessed.tolist()
        writing.save(outcome.result, self._file(pair, ".npz"), header)
        self.remove_checkpoint(pair)

    def remove_checkpoint(self, pair: Pair) -> None:
        """Remove the checkpoint of a pair that has finished, or that has made no evaluation."""
        shutil.rmtree(self.checkpoint(pair))

    def _file(self, pair: Pair, suffix: str) -> Path:
        problem, strategy = map(file_name, pair.names)
        return self.path / problem / (strategy + suffix)

    def _saved(self, pair: Pair) -> Path | None:
        """Return the file of a finished pair, or else the first part of its checkpoint, or None."""
        if (file := self._file(pair, ".npz")).exists():
            return file
        parts = parts_in(self.checkpoint(pair)) if self.checkpoint(pair).exists() else []
        return parts[0][2] if parts else None

    def _changes(self, pair: Pair, call: Call, header: dict) -> list[str]:
        """Name the settings in which a pair differs from the saved one that has this header."""
        stored = _read_json(self._file(pair, ".json"))
        changed = [name for name, digest in _digests(pair).items() if stored.get(name) != digest]
        stored_strategy = json.dumps({name: header[name] for name in ("strategy", "options")})
        if not agrees(stored_strategy, call.problem.strategy_json):
            changed.append("the strategy")
        return changed


def _digests(pair: Pair) -> dict[str, str]:
    """Return a short digest of each of the settings on which a pair's result depends."""
    arguments = pair.arguments()
    settings = {name: getattr(arguments, name) for name in _SETTINGS}
    settings["the optimum or the regret"] = arguments.timing
    settings["metrics"] = sorted(arguments.metrics or ())
    return {name: digest_inputs(value)[:16] for name, value in settings.items()}


def _write_json(file: Path, fields: dict[str, Any]) -> None:
    """Write the fields and the format's version. A kill leaves the file as it was, or whole."""
    file.parent.mkdir(parents=True, exist_ok=True)
    draft = file.with_name(f".{file.name}.{uuid.uuid4().hex}.tmp")
    draft.write_text(json.dumps({"version": writing.FORMAT_VERSION, **fields}), encoding="ascii")
    draft.replace(file)


def _read_json(file: Path) -> dict[str, Any]:
    try:
        fields = json.loads(file.read_bytes())
        is_later = fields["version"] > writing.FORMAT_VERSION
    except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"{file} is missing or damaged, or was not written by jaxes. Restore it from a copy, "
            "or name another folder."
        ) from error
    if is_later:
        raise ValueError(f"{file} was written by a later jaxes. Upgrade jaxes.")
    return fields
