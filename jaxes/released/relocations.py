"""Lets pickles of format version 1 find the classes that they name in other modules."""

import sys
import types
from typing import Any

from jaxes.core import space
from jaxes.core.space import box, layout
from jaxes.core.space.space import Space, Start
from jaxes.engine.host import optimizer
from jaxes.engine.host.packing import Packing
from jaxes.released import noise_gauge, noisy_cma_1, optimum
from jaxes.results import history, result
from jaxes.strategies import noisy_cma


class Record:
    """Stands in for a class whose attributes only a migration reads."""


class _Fields(tuple):
    def __new__(cls, *fields: Any) -> "_Fields":
        return super().__new__(cls, fields)


def install() -> None:
    vars(space).update(Space=Space, Start=Start)
    vars(noisy_cma).update(NoisyCMAState=noisy_cma_1.NoisyCMA1State)
    moved = {"core.box": box, "core.layout": layout, "engine.optimizer": optimizer}
    moved |= {"engine.result": result, "engine.history": history}
    moved |= {"models.noise_gauge": noise_gauge, "models.optimum": optimum}
    retired: dict[str, dict] = {
        "engine.request": {"Request": Record},
        "engine.captures": {"Pinned": Record},
        "engine.stepper": {"Stepper": Record, "_Packing": Packing, "_Round": _Fields},
    }
    for name, members in retired.items():
        moved[name] = types.ModuleType(f"jaxes.{name}")
        vars(moved[name]).update(members)
    sys.modules.update({f"jaxes.{name}": module for name, module in moved.items()})
