"""Particle filters for the hidden state of a stochastic system, from noisy measurements.

A particle is called a trajectory here, and the set of them is the ensemble.
"""

from . import _threads  # noqa: F401 (first, since it loads the engine with care)

# isort: split
from . import _float_errors, _old_pickles, catalog
from ._versions import installed_version as _installed_version
from ._versions import show_versions
from .branching.filter import BranchingFilter
from .branching.predictor import BranchingPredictor
from .branching.rules import GridBranching, ThinningBranching, WeightedBranching
from .branching.smoother import BranchingSmoother
from .ensemble_kalman.filter import EnsembleKalmanFilter
from .exceptions import (
    AncestryWarning,
    AngleWarning,
    BranchFilterWarning,
    CollapseWarning,
    ConvergenceWarning,
    DataWarning,
    LostTrackWarning,
    MemoryLimitError,
    ModelWarning,
    OutlierWarning,
    RateBoundWarning,
    SlowFunctionWarning,
)
from .gaussian.filter import KalmanFilter
from .gaussian.smoother import KalmanSmoother
from .model.discrete import DiscreteModel
from .model.events import Events
from .model.jumps import Jumps
from .model.model import Model
from .model.sensors import ContinuousSensor, LikelihoodSensor, SampledSensor
from .results.estimates import Estimates
from .results.posterior import Posterior
from .simulation import Simulation
from .tools.comparison import Comparison, compare
from .tools.parallel import estimate_many
from .tools.parameters.likelihood import MaximumLikelihood
from .tools.parameters.posterior.sampler import PosteriorSampler
from .tools.replicates import Replicates

__version__ = _installed_version("branchfilter")
_old_pickles.register()

__all__ = [
    "AncestryWarning",
    "AngleWarning",
    "BranchFilterWarning",
    "BranchingFilter",
    "BranchingPredictor",
    "BranchingSmoother",
    "CollapseWarning",
    "Comparison",
    "ContinuousSensor",
    "ConvergenceWarning",
    "DataWarning",
    "DiscreteModel",
    "EnsembleKalmanFilter",
    "Estimates",
    "Events",
    "GridBranching",
    "Jumps",
    "KalmanFilter",
    "KalmanSmoother",
    "LikelihoodSensor",
    "LostTrackWarning",
    "MaximumLikelihood",
    "MemoryLimitError",
    "Model",
    "ModelWarning",
    "OutlierWarning",
    "Posterior",
    "PosteriorSampler",
    "RateBoundWarning",
    "Replicates",
    "SampledSensor",
    "Simulation",
    "SlowFunctionWarning",
    "ThinningBranching",
    "WeightedBranching",
    "catalog",
    "compare",
    "estimate_many",
    "show_versions",
]

_float_errors.shield_all(globals(), __all__)
_float_errors.shield_all(vars(catalog), catalog.__all__)
