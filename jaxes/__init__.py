"""Evolution strategies for noisy and expensive black-box problems, in JAX."""

import importlib
from types import ModuleType

from jaxes import problems
from jaxes.analysis.assess import assess, best_of
from jaxes.analysis.estimate import Estimate
from jaxes.core.state import Batch, Info, State
from jaxes.core.status import Status
from jaxes.experiments.api import experiment
from jaxes.experiments.experiment import Experiment
from jaxes.lowrank.strategy import LowRankES
from jaxes.run.api import minimize, sweep
from jaxes.run.explain import explain_low_rank
from jaxes.run.host.optimizer import Optimizer
from jaxes.storage.loading import load
from jaxes.storage.migrations.pickles import load_pickle
from jaxes.storage.result import Result
from jaxes.strategies.averaged import Averaged
from jaxes.strategies.base import Strategy
from jaxes.strategies.basic import BasicStrategy
from jaxes.strategies.cma import CMA
from jaxes.strategies.cmsa import CMSA
from jaxes.strategies.diagonal_es import DiagonalES
from jaxes.strategies.meta_model_one_plus_one import MetaModelOnePlusOne
from jaxes.strategies.noisy_cma import NoisyCMA
from jaxes.strategies.one_plus_one import OnePlusOne
from jaxes.strategies.pc_cmsa import PcCMSA
from jaxes.strategies.pc_sigma_sa import PcSigmaSA
from jaxes.strategies.resampling_one_plus_one import ResamplingOnePlusOne
from jaxes.strategies.shamir import Shamir
from jaxes.strategies.surrogate_cma import SurrogateCMA
from jaxes.strategies.surrogate_one_plus_one import SurrogateOnePlusOne
from jaxes.strategies.uh_cma import UHCMA

__version__ = "0.3.0"

__all__ = [
    "CMA",
    "CMSA",
    "UHCMA",
    "Averaged",
    "BasicStrategy",
    "Batch",
    "DiagonalES",
    "Estimate",
    "Experiment",
    "Info",
    "LowRankES",
    "MetaModelOnePlusOne",
    "NoisyCMA",
    "OnePlusOne",
    "Optimizer",
    "PcCMSA",
    "PcSigmaSA",
    "ResamplingOnePlusOne",
    "Result",
    "Shamir",
    "State",
    "Status",
    "Strategy",
    "SurrogateCMA",
    "SurrogateOnePlusOne",
    "assess",
    "best_of",
    "experiment",
    "explain_low_rank",
    "load",
    "load_pickle",
    "minimize",
    "problems",
    "sweep",
]


def __getattr__(name: str) -> ModuleType:
    """Import the modules that pull in other libraries only when they are used."""
    if name in ("plot", "testing", "theory", "integrations", "released"):
        return importlib.import_module(f"jaxes.{name}")
    raise AttributeError(f"module 'jaxes' has no attribute {name!r}")
