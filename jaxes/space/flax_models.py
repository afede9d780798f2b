"""Refuses a Flax model as x0 if it holds more than weights, since all its arrays are searched."""

import sys

import jax

from jaxes.utils.pytree import PyTree


def require_weights_alone(x0: PyTree) -> None:
    """Raise an error that shows how to split off running statistics and random generators."""
    if isinstance(x0, dict) and {"params", "batch_stats"} <= x0.keys():
        raise TypeError(
            "x0 holds batch_stats, which are no weights to search. Pass x0=variables['params'], "
            "and give the statistics to the objective in args or in carry."
        )
    nnx = sys.modules.get("flax.nnx")  # A model of NNX can only exist once that is imported.
    if nnx is None:
        return
    for part in jax.tree.leaves(x0, is_leaf=lambda node: isinstance(node, nnx.Variable)):
        is_state = isinstance(part, nnx.BatchStat | nnx.RngState | nnx.Cache | nnx.Intermediate)
        if is_state:
            raise TypeError(
                f"x0 holds a {type(part).__name__}, which is no weight to search. Split the model "
                "with graph, params, rest = nnx.split(model, nnx.Param, ...), pass x0=params, and "
                "let the objective call nnx.merge(graph, params, rest, copy=True)."
            )
