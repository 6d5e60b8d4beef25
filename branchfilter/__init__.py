"""Estimate the hidden state of a continuous-time stochastic system from noisy measurements."""

from . import catalog
from ._versions import installed_version as _installed_version
from ._versions import show_versions
from .branching.filter import BranchingFilter
from .branching.predictor import BranchingPredictor
from .branching.rules import GridBranching, ThinningBranching, WeightedBranching
from .exceptions import (
    BranchFilterWarning,
    CollapseWarning,
    MemoryLimitError,
    RateBoundWarning,
    SlowFunctionWarning,
)
from .model.jumps import Jumps
from .model.model import Model
from .model.sensors import ContinuousSensor, LikelihoodSensor, SampledSensor
from .model.simulation import Simulation
from .results.estimates import Estimates
from .results.posterior import Posterior

__version__ = _installed_version("branchfilter")

__all__ = [
    "BranchFilterWarning",
    "BranchingFilter",
    "BranchingPredictor",
    "CollapseWarning",
    "ContinuousSensor",
    "Estimates",
    "GridBranching",
    "Jumps",
    "LikelihoodSensor",
    "MemoryLimitError",
    "Model",
    "Posterior",
    "RateBoundWarning",
    "SampledSensor",
    "Simulation",
    "SlowFunctionWarning",
    "ThinningBranching",
    "WeightedBranching",
    "catalog",
    "show_versions",
]
