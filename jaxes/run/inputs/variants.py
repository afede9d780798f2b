"""Reads how the runs of a sweep differ beyond their seeds: `grid` and `per_run_args`."""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxes.core import algorithm
from jaxes.strategies.base import Strategy
from jaxes.strategies.basic import BasicStrategy
from jaxes.utils.checks import check_num_runs, check_positive
from jaxes.utils.pytree import PyTree, Scalar, frozen, is_array, is_static


def _with_option(strategy: Any, name: str, value: Scalar) -> Any:
    """Return the strategy with one option set. A dotted name reaches into an inner strategy."""
    head, _, rest = name.partition(".")
    fields = {field.name: field for field in dataclasses.fields(strategy)}
    if head not in fields or bool(rest) != isinstance(getattr(strategy, head), Strategy):
        raise ValueError(
            f"The grid names {name!r}, but takes sigma0 and the options of "
            f"{type(strategy).__name__}: {', '.join(fields)}. For a wrapped strategy's, write "
            "'strategy.<option>'."
        )
    if is_static(strategy, fields[head]):
        advice = "Make one sweep for each value."
        if isinstance(strategy, BasicStrategy):
            advice += " If it does neither, annotate it as a float."
        raise ValueError(
            f"{head} fixes a shape or a code path, so it cannot be in a grid. {advice}"
        )
    new = _with_option(getattr(strategy, head), rest, value) if rest else value
    return dataclasses.replace(strategy, **{head: new})


@frozen
class Variant:
    """What sets one run of a sweep apart. With a leading run axis, it describes many runs.

    Attributes:
        options: The run's values from the grid, for options of the strategy and for "sigma0".
        args: The run's own arguments, which are its items of `per_run_args`.
    """

    options: dict[str, Any]
    args: tuple

    def strategy(self, base: Strategy) -> Strategy:
        """Return the call's strategy with this variant's options."""
        for name, value in self.options.items():
            base = base if name == "sigma0" else _with_option(base, name, value)
        return base

    def __getitem__(self, index: Any) -> "Variant":
        return jax.tree.map(lambda leaf: leaf[index], self)


class Variants:
    """The checked `grid` and `per_run_args` of a call, which give each run its `Variant`.

    A *cell* is one combination of the grid's values. Run r has the seed `r % num_seeds` and the
    cell `r // num_seeds`. From cell to cell, the grid's last name varies fastest. The options of
    every cell are validated for a problem of `n` dimensions.

    Attributes:
        args: The `per_run_args`, as NumPy arrays with a leading axis of seeds.
        columns: For each name in the grid, its value in each cell.
        num_seeds: The number of runs in each cell, which the user passes as `num_runs`.
        num_runs: The number of runs in all cells together.
    """

    def __init__(
        self, strategy: Strategy, n: int, num_seeds: int, grid: Mapping | None, per_run_args: tuple
    ) -> None:
        if not isinstance(grid, Mapping | None) or not isinstance(per_run_args, tuple):
            raise TypeError(
                "grid must map names to lists of numbers, and per_run_args must be a tuple."
            )
        axes = {name: np.asarray(values) for name, values in (grid or {}).items()}
        for name, values in axes.items():
            if values.ndim != 1 or not len(values) or values.dtype.kind not in "iuf":
                raise ValueError(
                    f"The grid's {name!r} must be a list of numbers, but is {values!r}."
                )
        check_num_runs(num_seeds * math.prod(map(len, axes.values())))
        cells = list(itertools.product(*(values.tolist() for values in axes.values())))
        for cell in cells:
            options = dict(zip(axes, cell, strict=True))
            check_positive("sigma0", options.get("sigma0"))
            algorithm.validate(Variant(options, args=()).strategy(strategy), n)
        self.args = jax.tree.map(np.asarray, tuple(map(_stacked, per_run_args)))
        for leaf in jax.tree.leaves(self.args):
            if leaf.shape[:1] != (num_seeds,):
                raise ValueError(
                    f"Each array in per_run_args needs a leading axis of num_runs = {num_seeds}, "
                    f"but one has shape {leaf.shape}. Pass what all runs share in args."
                )
        self.columns = {name: np.array([cell[i] for cell in cells]) for i, name in enumerate(axes)}
        self.num_seeds = num_seeds
        self.num_runs = num_seeds * len(cells)

    def of(self, runs: range) -> Variant:
        """Return the variants of the runs with these numbers, along a leading axis."""
        cell, seed = np.divmod(runs, self.num_seeds)
        return Variant(
            options={name: column[cell] for name, column in self.columns.items()},
            args=jax.tree.map(lambda leaf: leaf[seed], self.args),
        )

    def labels(self, runs: range) -> dict[str, np.ndarray]:
        """Return the columns of `Result.labels` for these runs.

        They are the seed, which is also the index into `per_run_args`, the values from the grid,
        and those of a run's own arguments that are scalars.
        """
        variant = self.of(runs)
        scalars = {
            f"arg{i}": arg for i, arg in enumerate(variant.args) if is_array(arg) and arg.ndim == 1
        }
        return {"seed": np.array(runs) % self.num_seeds, **variant.options, **scalars}


def _stacked(arg: PyTree) -> PyTree:
    """Turn a list with one item for each seed into one pytree with a leading axis."""
    if type(arg) is list and arg:
        return jax.tree.map(lambda *leaves: np.stack(leaves), *arg)
    return arg
