"""Turns a result into tables, for data frames, plots and CSV files."""

import csv
import math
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
# A data frame of pandas, which is imported only when one is made.
DataFrame = Any
# A `Result`. Its module imports this one, so the class cannot be named here.
_Result = Any

# A spreadsheet may read a cell that begins with one of these as a formula.
_FORMULA_SIGNS = ("=", "+", "-", "@", "\t", "\r")


def _array_columns(name: str, array: AnyArray, leading: int) -> Columns:
    """Return an array as columns, whose rows run over its first `leading` axes.

    Each element of the other axes gets a column, which is named like x[0] or x[1,2].
    """
    array = np.asarray(array)
    # NumPy gives the kind "V" to a dtype that it lacks, such as bfloat16.
    array = array.astype(np.float32) if array.dtype.kind == "V" else array
    inner = array.shape[leading:]
    rows = array.reshape(math.prod(array.shape[:leading]), *inner)
    return {
        name + (f"[{','.join(map(str, index))}]" if index else ""): rows[(slice(None), *index)]
        for index in np.ndindex(inner)
    }


def _as_array(leaf: Any) -> Any:
    """Convert a Python float or a pandas object to an array, and leave any other leaf alone."""
    return np.asarray(leaf) if isinstance(leaf, float) or hasattr(leaf, "iloc") else leaf


def _history_heading(name: str, result: _Result) -> str:
    """Return the heading for a name of the history, with a prefix if a label has that name too.

    An option in a sweep's grid, such as num_parents, may have a history of the same name.
    """
    return f"history.{name}" if name in result.labels else name


def run_table(result: _Result) -> Columns:
    """Return a row for each run, with its labels, its counts, its last history entry and its x."""
    run_axes = np.ndim(result.status)
    codes = np.ravel(result.status)
    columns = {
        "run": np.arange(len(codes)),
        **{name: np.ravel(column) for name, column in result.labels.items()},
        "status": np.array([Status(code).name for code in codes.tolist()]),
    }
    for name in ("num_evals", "num_failed", "num_generations", "sigma", "best_value"):
        columns[name] = np.ravel(getattr(result, name))
    for name, values in result.history.items():
        if name not in columns or name in result.labels:
            last_entry = np.take(np.asarray(values), -1, axis=run_axes)
            columns |= _array_columns(_history_heading(name, result), last_entry, run_axes)
    columns |= _tree_columns("x", result.x, run_axes)
    return columns | _tree_columns("best_aux", result.best_aux, run_axes)


def _tree_columns(name: str, tree: PyTree, leading: int) -> Columns:
    """Return the columns of all arrays in a pytree or pandas object, named like x.weights[0]."""
    tree = dict(tree.items()) if hasattr(tree, "iloc") else tree
    columns: Columns = {}
    for path, leaf in jax.tree.leaves_with_path(jax.tree.map(_as_array, tree)):
        if is_array(leaf):
            leaf_name = jax.tree_util.keystr(path, simple=True, separator=".")
            columns |= _array_columns(f"{name}.{leaf_name}" if path else name, leaf, leading)
    return columns


def evaluation_table(result: _Result) -> Columns:
    """Return a row for each recorded evaluation, with its run, round, value, x and aux."""
    rows = result.evaluations
    if rows is None:
        raise ValueError("This result has no evaluations. Run it with record=True.")
    shape = np.shape(rows["round"])
    x = rows["x"]
    # If x0 was a pandas Series, its labels name the coordinates. A sweep's x is then a data frame.
    if labels := labels_of(result.x) or tuple(getattr(result.x, "columns", ())):
        x = dict(zip(map(str, labels), np.moveaxis(x, -1, 0), strict=True))
    columns = _run_columns(result, shape[-1])
    columns |= {"round": np.ravel(rows["round"]), "value": np.ravel(rows["value"])}
    columns |= _tree_columns("x", x, len(shape)) | _tree_columns("aux", rows["aux"], len(shape))
    is_evaluation = columns["round"] != NO_ROUND
    return {name: column[is_evaluation] for name, column in columns.items()}


def _run_columns(result: _Result, rows_per_run: int) -> Columns:
    """Return the number and the labels of each run, repeated for each of its rows."""
    columns = {"run": np.arange(np.size(result.status)), **result.labels}
    return {name: np.repeat(column, rows_per_run) for name, column in columns.items()}


def history_table(result: _Result) -> Columns:
    """Return a row for each run and point of its history. "num_evals" follows the labels."""
    shape = np.shape(result.history["num_evals"])
    columns = _run_columns(result, shape[-1])
    for name in sorted(result.history, key=lambda name: name != "num_evals"):
        columns |= _array_columns(_history_heading(name, result), result.history[name], len(shape))
    return columns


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
