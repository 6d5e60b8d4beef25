"""Estimate the hidden state of a continuous-time stochastic system from noisy measurements."""

from ._versions import installed_version as _installed_version
from ._versions import show_versions
from .branching.filter import BranchingFilter
from .branching.rules import WeightedBranching
from .exceptions import BranchFilterWarning, CollapseWarning, MemoryLimitError, SlowFunctionWarning
from .model.model import Model
from .model.sensors import ContinuousSensor, LikelihoodSensor, SampledSensor
from .model.simulation import Simulation
from .results.estimates import Estimates
from .results.posterior import Posterior

__version__ = _installed_version("branchfilter")

__all__ = [
    "BranchFilterWarning",
    "BranchingFilter",
    "CollapseWarning",
    "ContinuousSensor",
    "Estimates",
    "LikelihoodSensor",
    "MemoryLimitError",
    "Model",
    "Posterior",
    "SampledSensor",
    "Simulation",
    "SlowFunctionWarning",
    "WeightedBranching",
    "show_versions",
]
