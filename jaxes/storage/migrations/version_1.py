"""The target with which Orbax restores a state of the NoisyCMA of format version 1."""

from dataclasses import replace
from typing import Any

from jaxes.core.state import State
from jaxes.strategies.cma import CMAState
from jaxes.strategies.noisy_cma import NoisyCMA
from jaxes.utils.pytree import frozen
from jaxes.wrappers.given_points import Stored


@frozen
class NoisyCMA1(NoisyCMA):
    def init(self, *args: Any, **options: Any) -> State:
        state = super().init(*args, **options)
        x, one = state.search.mean, state.search.sigma
        search = Stored(
            vars(CMAState.at(x, one)),
            **dict.fromkeys(("size", "spent", "level", "ceiling"), one),
            gauge=dict.fromkeys(("noise", "signal", "spread", "blur", "curvature"), one),
            skew={"total": x, "variance": one, "count": one},
            optimum={"point": x, "weight": one, "drift": x, "scatter": one},
        )
        return replace(state, search=search)
