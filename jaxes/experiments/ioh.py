"""Writes an experiment in IOHprofiler's format: a JSON file for each function, and text tables."""

import collections
import json
import os
import re

import numpy as np

from jaxes.experiments.folder import file_name
from jaxes.experiments.pairs import Outcome
from jaxes.storage.tables import run_table
from jaxes.storage.writing import real_path

_VERSION = "0.3.3"  # This is the version of the format, which IOHprofiler's readers look for.
_MOST_INSTANCES = 2**16 - 1  # `iohinspector` holds the number of an instance in 16 bits.


def save(
    outcomes: dict[tuple[str, str], Outcome], families: dict[str, str], folder: str | os.PathLike
) -> None:
    """Write a subfolder for each strategy. `families` names the function of each problem."""
    path = real_path(folder)
    if path.exists() and (path.is_file() or any(path.iterdir())):
        raise ValueError(
            f"{folder} is not empty, and IOHprofiler's readers would mix its files with the new "
            "ones. Name a new folder."
        )
    numbers = _numbers(list(dict.fromkeys(families.values())))
    scenarios = collections.defaultdict(list)
    for (problem, strategy), outcome in outcomes.items():
        number = numbers[families[problem]]
        dimension = outcome.facts.dimension
        table = f"data_f{number}/IOHprofiler_f{number}_DIM{dimension}.dat"
        lines, runs = _runs(outcome)
        file = path / file_name(strategy) / table
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text("".join(lines), encoding="ascii")
        scenario = {"dimension": dimension, "path": table, "runs": runs}
        scenarios[strategy, families[problem]].append(scenario)

    for (strategy, family), of_family in scenarios.items():
        index = {
            "version": _VERSION,
            "suite": "jaxes",
            "function_id": numbers[family],
            "function_name": family,
            "maximization": False,  # The tables hold regrets.
            "algorithm": {"name": strategy, "info": ""},
            "attributes": ["evaluations", "raw_y"],
            "scenarios": of_family,
        }
        file = path / file_name(strategy) / f"IOHprofiler_f{numbers[family]}.json"
        file.write_text(json.dumps(index), encoding="ascii")


def _numbers(families: list[str]) -> dict[str, int]:
    """Number the functions from 1, unless all have names like COCO's "f7", and so a number."""
    if all(re.fullmatch(r"f[1-9][0-9]{0,3}", family) for family in families):
        return {family: int(family[1:]) for family in families}
    return {family: number for number, family in enumerate(families, start=1)}


def _runs(outcome: Outcome) -> tuple[list[str], list[dict]]:
    """Return the lines of a pair's table, and the description of each run for its JSON file."""
    result = outcome.result
    answers = [column for name, column in run_table(result).items() if re.match(r"x\b", name)]
    lines = []
    runs = []
    for run, (num_evals, regrets) in enumerate(zip(*outcome.hits(), strict=True)):
        spent = max(int(result.num_evals[run]), 1)
        # The readers know a run's beginning by its first evaluation, so that always has a line.
        best = {1: np.inf}
        for count, regret in zip(num_evals, regrets, strict=True):
            if count < np.inf:
                best[int(count)] = float(regret)
        best[spent] = min(*best.values(), float(outcome.scores[run]))
        lines += ["evaluations raw_y\n", *(f"{count} {best[count]!r}\n" for count in best)]
        answer = [float(column[run]) for column in answers]
        runs.append(
            {
                "instance": run % _MOST_INSTANCES + 1 if outcome.facts.has_instances else 1,
                "evals": spent,
                "best": {"evals": min(best, key=best.__getitem__), "y": best[spent], "x": answer},
            }
        )
    return lines, runs
