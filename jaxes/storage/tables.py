"""Turns a result into tables, for data frames, plots and CSV files."""

import csv
import itertools
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxes.core.record import NO_ROUND
from jaxes.core.status import Status
from jaxes.space.foreign import labels_of
from jaxes.utils.pytree import AnyArray, PyTree, is_array

# A table: its columns by their headings, as vectors of one length.
Columns = dict[str, np.ndarray]
# One column with its heading.
Column = tuple[str, np.ndarray]
# A data frame of pandas, which is imported only when one is made.
DataFrame = Any
# A `Result`. Its module imports this one, so the class cannot be named here.
_Result = Any

# These fields of a result have a column in the table of runs.
_FIELDS = "num_evals", "num_failed", "num_generations", "sigma", "best_value"
# A spreadsheet may read a cell that begins with one of these as a formula.
_FORMULA_SIGNS = ("=", "+", "-", "@", "\t", "\r")


def _table(*parts: Iterable[Column]) -> Columns:
    """Join columns into a table. A heading that is taken already gets a number, as in "x.a (2)"."""
    table: Columns = {}
    for name, column in itertools.chain(*parts):
        numbered = (f"{name} ({number})" for number in itertools.count(2))
        table[next(h for h in itertools.chain([name], numbered) if h not in table)] = column
    return table


def _array_columns(name: str, array: AnyArray, leading: int) -> Iterator[Column]:
    """Yield an array as columns, whose rows run over its first `leading` axes.

    Each element of the other axes gets a column, which is named like x[0] or x[1,2].
    """
    array = np.asarray(array)
    # NumPy gives the kind "V" to a dtype that it lacks, such as bfloat16.
    array = array.astype(np.float32) if array.dtype.kind == "V" else array
    inner = array.shape[leading:]
    rows = array.reshape(math.prod(array.shape[:leading]), *inner)
    for index in np.ndindex(inner):
        subscripts = f"[{','.join(map(str, index))}]" if index else ""
        yield name + subscripts, rows[(slice(None), *index)]


def _tree_columns(name: str, tree: PyTree, leading: int) -> Iterator[Column]:
    """Yield the columns of all arrays in a pytree or pandas object, named like x.weights[0]."""
    if hasattr(tree, "iloc"):
        leaves = [(f"{name}.{label}", np.asarray(leaf)) for label, leaf in tree.items()]
    else:
        leaves = [
            (name + "." * bool(path) + jax.tree_util.keystr(path, simple=True, separator="."), leaf)
            for path, leaf in jax.tree.leaves_with_path(tree)
        ]
    for heading, leaf in leaves:
        if is_array(leaf) or isinstance(leaf, float):
            yield from _array_columns(heading, leaf, leading)


def _run_columns(result: _Result, rows_per_run: int) -> Iterator[Column]:
    """Yield the number and the labels of each run, repeated for each of its rows."""
    for name, column in [("run", np.arange(np.size(result.status))), *result.labels.items()]:
        yield name, np.repeat(column, rows_per_run)


def _history_heading(name: str, result: _Result) -> str:
    """Return the heading for a name of the history, with a prefix if a label has that name too.

    An option in a sweep's grid, such as num_parents, may have a history of the same name.
    """
    return f"history.{name}" if name in result.labels else name


def run_table(result: _Result) -> Columns:
    """Return a row for each run, with its labels, its counts, its last history entry and its x."""
    run_axes = np.ndim(result.status)
    statuses = np.array([Status(code).name for code in np.ravel(result.status).tolist()])
    columns = [("status", statuses), *((n, np.ravel(getattr(result, n))) for n in _FIELDS)]
    for name, values in result.history.items():
        if name not in _FIELDS or name == "num_failed":  # Only a metric can have that name.
            last_entry = np.take(np.asarray(values), -1, axis=run_axes)
            columns += _array_columns(_history_heading(name, result), last_entry, run_axes)
    x = _tree_columns("x", result.x, run_axes)
    aux = _tree_columns("best_aux", result.best_aux, run_axes)
    return _table(_run_columns(result, 1), columns, x, aux)


def evaluation_table(result: _Result) -> Columns:
    """Return a row for each recorded evaluation, with its run, round, value, x and aux."""
    rows = result.evaluations
    if rows is None:
        raise ValueError("This result has no evaluations. Run it with record=True.")
    shape = np.shape(rows["round"])
    x: Iterable[Column] = _tree_columns("x", rows["x"], len(shape))
    # If x0 was a pandas Series, its labels name the coordinates. A sweep's x is then a data frame.
    if labels := labels_of(result.x) or tuple(getattr(result.x, "columns", ())):
        x = [(f"x.{label}", column) for label, (_, column) in zip(labels, x, strict=True)]
    columns = [(name, np.ravel(rows[name])) for name in ("round", "value")]
    aux = _tree_columns("aux", rows["aux"], len(shape))
    table = _table(_run_columns(result, shape[-1]), columns, x, aux)
    is_evaluation = np.ravel(rows["round"]) != NO_ROUND
    return {name: column[is_evaluation] for name, column in table.items()}


def history_table(result: _Result) -> Columns:
    """Return a row for each run and point of its history. "num_evals" follows the labels."""
    shape = np.shape(result.history["num_evals"])
    entries = (
        _array_columns(_history_heading(name, result), result.history[name], len(shape))
        for name in sorted(result.history, key=lambda name: name != "num_evals")
    )
    return _table(_run_columns(result, shape[-1]), *entries)


TABLES = {"runs": run_table, "history": history_table, "evaluations": evaluation_table}


def data_frame(parts: list[dict], columns: list[str] | None = None) -> DataFrame:
    """Return a data frame with the rows of all `parts`, and with these `columns` or their own."""
    try:
        import pandas
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError("Tables need pandas: pip install pandas") from error
    frames = [pandas.DataFrame(part) for part in parts] or [pandas.DataFrame()]
    return pandas.concat(frames, ignore_index=True).reindex(columns=columns)


def write_csv(columns: Columns, path: Path) -> None:
    """Write a table as a CSV file, in which a spreadsheet finds no formula to run.

    A heading that begins like a formula gets an apostrophe in front. The other cells need none,
    because they hold no text of the user's.
    """
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow("'" * name.startswith(_FORMULA_SIGNS) + name for name in columns)
        writer.writerows(zip(*columns.values(), strict=True))
