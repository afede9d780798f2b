"""How the runs of a sweep differ beyond their seeds: hyperparameters, and own arguments."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxes.core import algorithm
from jaxes.strategies.base import Strategy
from jaxes.strategies.basic import BasicStrategy
from jaxes.utils.checks import check_positive
from jaxes.utils.pytree import frozen, is_array, is_static


def _with_option(strategy: Any, name: str, value: Any) -> Any:
    """A dotted name reaches into a wrapped strategy."""
    head, _, rest = name.partition(".")
    fields = {field.name: field for field in dataclasses.fields(strategy)}
    if head not in fields or bool(rest) != isinstance(getattr(strategy, head), Strategy):
        raise ValueError(
            f"The grid names {name!r}, but takes sigma0 and the options of "
            f"{type(strategy).__name__}: "
            f"{', '.join(fields)}. For a wrapped strategy's, write 'strategy.<option>'."
        )
    if is_static(strategy, fields[head]):
        mend = "Make one sweep for each value."
        if isinstance(strategy, BasicStrategy):
            mend += " If it does neither, annotate it as a float."
        raise ValueError(f"{head} fixes a shape or a code path, so it cannot be in a grid. {mend}")
    new = _with_option(getattr(strategy, head), rest, value) if rest else value
    return dataclasses.replace(strategy, **{head: new})


@frozen
class Variant:
    """What one run has of its own; with a leading axis, what many have."""

    options: dict[str, Any]  # of the strategy, and "sigma0"
    args: tuple

    def strategy(self, base: Strategy) -> Strategy:
        for name, value in self.options.items():
            base = base if name == "sigma0" else _with_option(base, name, value)
        return base

    def __getitem__(self, index: Any) -> "Variant":
        return jax.tree.map(lambda leaf: leaf[index], self)


class Variants:
    """Run r has seed r % num_seeds in cell r // num_seeds; the grid's last name varies fastest."""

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
        cells = list(itertools.product(*(values.tolist() for values in axes.values())))
        for cell in cells:
            options = dict(zip(axes, cell, strict=True))
            check_positive("sigma0", options.get("sigma0"))
            algorithm.validate(Variant(options, ()).strategy(strategy), n)
        self.args = jax.tree.map(np.asarray, tuple(map(_stacked, per_run_args)))
        for leaf in jax.tree.leaves(self.args):
            if leaf.shape[:1] != (num_seeds,):
                raise ValueError(
                    f"Each array in per_run_args needs a leading axis of "
                    f"num_runs = {num_seeds}, but "
                    f"one has shape {leaf.shape}. Pass what all runs share in args."
                )
        self.columns = {name: np.array([cell[i] for cell in cells]) for i, name in enumerate(axes)}
        self.num_seeds, self.num_runs = num_seeds, num_seeds * len(cells)

    def of(self, runs: range) -> Variant:
        cell, seed = np.divmod(runs, self.num_seeds)
        return Variant(
            {name: column[cell] for name, column in self.columns.items()},
            jax.tree.map(lambda leaf: leaf[seed], self.args),
        )

    def labels(self, runs: range) -> dict[str, np.ndarray]:
        """The seed, which also indexes per_run_args; the grid's values; scalar arguments."""
        variant = self.of(runs)
        scalars = {
            f"arg{i}": arg for i, arg in enumerate(variant.args) if is_array(arg) and arg.ndim == 1
        }
        return {"seed": np.array(runs) % self.num_seeds, **variant.options, **scalars}


def _stacked(arg: Any) -> Any:
    """A list with one item for each run becomes one pytree with a run axis."""
    return (
        jax.tree.map(lambda *leaves: np.stack(leaves), *arg) if type(arg) is list and arg else arg
    )
