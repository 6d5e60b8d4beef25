"""The branching filter."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

from .._checks import Array, Key, Length, Seed, one_of, positive_integer, require_memory
from .._engine.ensemble import Ensemble
from .._engine.tapes import RuleOptions
from ..compiler.binding.coefficient import Path
from ..compiler.compiled_model import CompiledModel
from ..compiler.guided import too_big_to_guide
from ..compiler.plan import EnsemblePlan
from ..estimator.base import StateEstimator
from ..estimator.fit import Fit
from ..estimator.recording import Recording
from ..model.base import BaseModel
from ..model.component import Unset
from ..results.thresholds import few_ancestors
from .health import is_jitter_a_cure
from .rules import Rule, rule_options
from .solver import EnsembleSolver, KeyedEnsemble

#: With fewer trajectories, their steps usually cost less than integrating a forcing exactly.
_FEWEST_FOR_QUADRATURE = 2000


class BranchingFilter(StateEstimator[Any]):
    """Estimate a model's present state from an ensemble of trajectories that die and branch.

    This is a particle filter. Its estimate tends to the exact posterior of any model, with an
    error that falls as 1/√`n_trajectories` or faster. One seed gives the same bits for any number
    of threads, however the rows are split into calls.

    Parameters
    ----------
    model : Model or DiscreteModel, optional
        Or pass it to `fit`.
    n_trajectories : int
        The size of the ensemble, M.
    dt : float or Timedelta, optional
        The time between measurements that come without times.
    max_step : float, Timedelta or "auto"
        Each interval is cut into equal steps no longer than this. ``"auto"`` varies the step
        as it goes, by how fast the model changes where the ensemble is.
    scheme : {"auto", "euler", "weak2", "exact"}
        Weak order 1, weak order 2, or one step of any length for a linear state equation with
        constant coefficients, forced or not. ``"auto"`` is ``"exact"`` where that applies and
        pays, else ``"weak2"``.
    method : {"weighted", "grid", "thinning"} or a rule
        The branching rule. `WeightedBranching`, `GridBranching` and `ThinningBranching` carry
        each one's options.
    sampling : {"auto", "random", "antithetic", "quasi"}
        How the noise is drawn: independently, in ± pairs, or by sequential quasi-Monte Carlo,
        which sorts and resamples at every row and needs the weighted rule. ``"auto"`` takes the
        one that has given the least error for the time on models of this size.
    proposal : {"auto", "prior", "guided"}
        Whether trajectories move by the state equation alone, or are drawn towards the coming
        measurement, with their weights corrected. That needs the weighted rule and a normal
        `SampledSensor`. ``"auto"`` guides the rows where the sensor is sharper than the motion.
    gate : float, optional
        A tail probability, such as 1e-4. A row whose measurement is less likely than that counts
        as not measured. After five such rows in a run it warns, and takes them in until one is
        likely again.
    time_column : str or False, optional
        The column of a table that holds the times. False takes the rows as they stand, `dt`
        apart, whatever dates the table has.
    start : {"auto", "initial", "fitted"}
        Where `estimate`, `transform` and `score` begin. ``"auto"`` goes on from the fitted
        state if that has taken in measurements and the new ones are stamped later. It
        warns if it starts afresh on new rows that have no times.
    n_threads : int, optional
        By default, as many as OpenMP allows at each call; threadpoolctl can limit that.
    progress : bool
        Whether to show a progress bar; that needs tqdm.
    random_state : int, Generator, RandomState or None

    Attributes
    ----------
    model_ : BaseModel
    time_ : float or date
    mean_ : ndarray of shape (n,)
    covariance_ : ndarray of shape (n, n)
    log_likelihood_ : float
    predicted_, predicted_std_, residual_ : ndarray of shape (m,)
    rejected_ : bool
    posterior_ : Posterior
    ensemble_ : ndarray of shape (M, n)
    weights_ : ndarray of shape (M,)
    n_alive_ : int
    ess_ : float

    Examples
    --------
    >>> import branchfilter as bf
    >>> from scipy import stats
    >>> model = bf.Model(0.0, 1.0, stats.norm(0, 1), bf.SampledSensor(lambda x: x, 1.0))
    >>> online = bf.BranchingFilter(dt=1.0, random_state=0).fit(model)
    >>> online.partial_fit(2.0).mean_.round(1)
    array([1.])
    >>> online.predict(0.5, return_std=True)[1].round(1)
    array([1.])
    """

    def __init__(
        self,
        model: BaseModel | None = None,
        *,
        n_trajectories: int = 10_000,
        dt: Length | None = None,
        max_step: Length | str = "auto",
        scheme: str = "auto",
        method: str | Rule = "weighted",
        sampling: str = "auto",
        proposal: str = "auto",
        gate: float | None = None,
        time_column: Hashable | None = None,
        start: str = "auto",
        n_threads: int | None = None,
        progress: bool = False,
        random_state: Seed = None,
    ) -> None:
        self.model = model
        self.n_trajectories = n_trajectories
        self.dt = dt
        self.max_step = max_step
        self.scheme = scheme
        self.method = method
        self.sampling = sampling
        self.proposal = proposal
        self.gate = gate
        self.time_column = time_column
        self.start = start
        self.n_threads = n_threads
        self.progress = progress
        self.random_state = random_state

    @property
    def ensemble_(self) -> Array:
        """The trajectories' present states, of shape (M, n). Read-only."""
        return self._ensemble().states

    @property
    def weights_(self) -> Array:
        """Their weights, of shape (M,), which add up to one."""
        return self._ensemble().weights

    @property
    def n_alive_(self) -> int:
        """The number of trajectories."""
        return self._ensemble().size

    @property
    def ess_(self) -> float:
        """The effective sample size, 1 / sum(weights_ ** 2)."""
        return self._ensemble().ess

    def _ensemble(self) -> Ensemble:
        ensemble: Ensemble = self._fitted().state.ensemble
        return ensemble

    def _sampling(self, compiled: CompiledModel, options: RuleOptions, sorts: bool = True) -> str:
        """Return the checked sampling; ``"auto"`` follows the measurements in the docs."""
        sampling = one_of(self.sampling, "sampling", ("auto", "random", "antithetic", "quasi"))
        if sampling == "quasi" and (options.name != "weighted" or options.usual_size >= 2**31):
            raise ValueError(
                'sampling="quasi" is for the weighted rule, with under 2**31 trajectories. '
                'Use sampling="auto".'
            )
        if sampling != "auto":
            return sampling
        # Quasi sampling resamples at every row, which a threshold or jitter rules out.
        sorts = sorts and isinstance(options.threshold, Unset) and not options.jitters
        is_normal = compiled.transition.jumps is None and not compiled.transition.other_draws
        if sorts and compiled.n_states <= 4 and is_normal and options.usual_size < 2**31:
            return "quasi"
        return "random" if options.name == "thinning" else "antithetic"

    def _proposal(self, compiled: CompiledModel, options: RuleOptions) -> str:
        """Return the checked proposal. ``"auto"`` is left to the engine, row by row."""
        proposal = one_of(self.proposal, "proposal", ("auto", "prior", "guided"))
        is_possible = (
            compiled.sensor.can_guide and options.name == "weighted" and options.usual_size < 2**31
        )
        if proposal == "guided" and not is_possible:
            raise ValueError(
                'proposal="guided" needs the weighted rule and a SampledSensor with normal noise. '
                'Use proposal="auto".'
            )
        if other_draws := compiled.transition.other_draws:
            if proposal == "guided":
                raise ValueError(
                    'proposal="guided" needs a step whose draws are all normal, and this one uses '
                    f'{other_draws}. Use proposal="auto".'
                )
            return "prior"
        has_jumps = compiled.transition.jumps is not None
        is_traced = all(
            each.path() in (Path.CONSTANT, Path.TRACED) for each in compiled.coefficients
        )
        if proposal == "auto" and not (is_possible and is_traced and not has_jumps):
            return "prior"
        return "guided" if proposal == "auto" and compiled.sensor.is_singular else proposal

    def _scheme(self, compiled: CompiledModel, options: RuleOptions) -> str:
        """Return the scheme. The exact one serves a forced model only where its cost is repaid."""
        is_free = all(isinstance(s, str) and s == "auto" for s in (self.scheme, self.max_step))
        is_large = options.usual_size >= _FEWEST_FOR_QUADRATURE and options.name != "thinning"
        if is_free and is_large and compiled.transition.crosses_in_one_step(compiled.sensor):
            return "exact"
        return self.scheme

    def _recording(self, fit: Fit[Any], n_rows: int, levels: Array | None) -> Recording:
        recording = super()._recording(fit, n_rows, levels)
        recording.is_jitter_a_cure = is_jitter_a_cure(self._solver(fit))
        return recording

    def _state_from_arrays(self, arrays: Mapping[str, Any], key: Key) -> Any:
        return KeyedEnsemble.from_arrays(arrays, key)

    def _filtering_solver(self, compiled: CompiledModel) -> EnsembleSolver:
        size = positive_integer(self.n_trajectories, "n_trajectories")
        n = compiled.n_states
        require_memory(
            4 * n * n, f"The covariance of {n:,} components", "Use fewer, or EnsembleKalmanFilter."
        )
        options = rule_options(self.method, compiled, size)
        options = replace(
            options,
            sampling=self._sampling(compiled, options),
            proposal=self._proposal(compiled, options),
            few_ancestors=few_ancestors(size),
        )
        stepper = compiled.transition.stepper(self._scheme(compiled, options))
        plan = EnsemblePlan(compiled, stepper, self.max_step, own_times=options.name == "thinning")
        if options.proposal != "prior" and (
            limit := too_big_to_guide(compiled, plan.takes_steps())
        ):
            if self.proposal == "guided":
                raise ValueError(
                    f'proposal="guided" takes {limit}. Use proposal="auto", or KalmanFilter.'
                )
            options = replace(options, proposal="prior")
        if compiled.sensor.is_singular and not (
            options.proposal == "guided" and plan.guided(False).is_direct
        ):
            raise ValueError(
                "noise is singular, so some of the measurement is exact. An ensemble can meet that "
                "only in a linear model in continuous time, with the guided proposal and the exact "
                "scheme. Give every component of the measurement some noise of its own, or use "
                "KalmanFilter."
            )
        compiled.warn_if_slow(plan.own_times)
        return EnsembleSolver(plan, options, self.n_threads)
