"""Fit a model's parameters by maximum likelihood."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self, overload

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ..._checks import Array, Seed, optional_module
from ..._sklearn import BaseEstimator, TransformerMixin
from ...exceptions import ConvergenceWarning, holding_warnings, warn
from ...results.estimates import Estimates
from ...results.plots import axes_or_new, label_axes
from ..parallel import run_jobs, seeds, unfitted
from .problem import Problem, Range
from .search import Peak, climb, first_axes, refine

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class MaximumLikelihood(TransformerMixin, BaseEstimator):
    """Fit some of a model's `params` by maximum likelihood, starting from their present values.

    A Kalman estimator's likelihood is climbed by scipy's Nelder–Mead. An ensemble's is noisy, so
    it is climbed roughly with common random numbers and a tenth of the trajectories, and then by
    quadratic surfaces fitted to independent full runs. A trial value that breaks the model is
    passed over. If the search does not converge or stops on a bound, a `ConvergenceWarning`
    says so.

    Parameters
    ----------
    estimator : estimator
        Any of the five, with a model. It is not changed.
    bounds : dict
        For each name in ``params`` to fit, (low, high); either may be None.
    n_restarts : int
        Further searches, from random starts around the given one.
    n_jobs : int, optional
        For the restarts, as in joblib, whose ``parallel_config`` chooses the backend.
    progress : bool
        Whether to count the trials in a bar; that needs tqdm.
    random_state : int, Generator, RandomState or None
        For the restarts. An ensemble's runs are seeded by its own.

    Attributes
    ----------
    best_params_ : dict
    best_estimator_ : estimator
        With those values, fitted to the data.
    log_likelihood_ : float
        From a fresh run, since the best of many noisy values reads high.
    standard_errors_ : dict
        From the curvature at the maximum; NaN for a parameter on its bound, and infinite for one
        that the data do not determine.
    converged_ : bool
    on_bound_ : list
        The names of the parameters for which the likelihood rises, or is flat, up to a bound.

    Examples
    --------
    >>> import branchfilter as bf
    >>> z = bf.catalog.local_level(sigma=2.0).simulate(500, dt=1.0, random_state=0).measurements
    >>> online = bf.KalmanFilter(bf.catalog.local_level(sigma=0.5), dt=1.0)
    >>> round(bf.MaximumLikelihood(online, {"sigma": (0, None)}).fit(z).best_params_["sigma"])
    2
    """

    def __init__(
        self,
        estimator: Any,
        bounds: Mapping[str, tuple[float | None, float | None]],
        *,
        n_restarts: int = 0,
        n_jobs: int | None = None,
        progress: bool = False,
        random_state: Seed = 0,
    ) -> None:
        self.estimator = estimator
        self.bounds = bounds
        self.n_restarts = n_restarts
        self.n_jobs = n_jobs
        self.progress = progress
        self.random_state = random_state

    def fit(self, X: Any, y: None = None, *, t: Any = None, inputs: Any = None) -> Self:
        """Find the parameters.

        Parameters
        ----------
        X : array or table of shape (K, m)
        y : None
            Ignored.
        t, inputs
            As for the estimator's ``estimate``.

        Returns
        -------
        self
        """
        if not (isinstance(self.n_restarts, int | np.integer) and self.n_restarts >= 0):
            raise ValueError(
                f"n_restarts must be a whole number from 0 up; got {self.n_restarts!r}."
            )
        options = {"t": t, "inputs": inputs}
        problem = Problem(unfitted(self.estimator), self.bounds, X, options)
        with holding_warnings():
            problem.at(problem.start).score(X, **options)  # bad data or a bad start must show
        if self.progress:
            problem.bar = optional_module("tqdm.auto", "progress=True").tqdm(unit=" trials")
        try:
            peak = self._peak(problem)
            score = problem.exact(peak.centre)
            on_bound = _on_bound(problem, peak, score)
        finally:
            if problem.bar is not None:
                problem.bar.close()
            problem.bar = None
        best = problem.at(peak.centre).set_params(start=self.estimator.start).fit(X, **options)
        is_converged = peak.is_settled and peak.noise < 1
        names = list(problem.ranges)
        flat = [names[i] for i in peak.flat if names[i] not in on_bound]
        _warn_of_trouble(problem.params(peak.centre), on_bound, flat, is_converged, peak.noise)

        self._problem, self._found = problem, peak
        self.best_params_, self.best_estimator_ = problem.params(peak.centre), best
        self.log_likelihood_, self.converged_, self.on_bound_ = score, is_converged, on_bound
        above, below = problem.params(peak.centre + 1e-4), problem.params(peak.centre - 1e-4)
        self.standard_errors_ = {
            name: float(length * (above[name] - below[name]) / 2e-4)
            for name, length in zip(names, np.linalg.norm(peak.axes, axis=1), strict=True)
        }
        self.standard_errors_ |= dict.fromkeys(flat, math.inf) | dict.fromkeys(on_bound, math.nan)
        return self

    def estimate(self, X: Any, **options: Any) -> Estimates:
        """Return ``best_estimator_.estimate(X)``."""
        check_is_fitted(self)
        estimates: Estimates = self.best_estimator_.estimate(X, **options)
        return estimates

    def transform(self, X: Any, *, t: Any = None, inputs: Any = None, **options: Any) -> Array:
        """Return the means of ``estimate(X)``, of shape (K, n)."""
        return self.estimate(X, t=t, inputs=inputs, **options)._means_as_given()

    def fit_transform(self, X: Any, y: None = None, *, t: Any = None, inputs: Any = None) -> Array:
        """Find the parameters, and return the means under them, of shape (K, n)."""
        return self.fit(X, t=t, inputs=inputs).transform(X, t=t, inputs=inputs)

    @overload
    def predict(self, horizon: Any, *, inputs: Any = ...) -> Array: ...
    @overload
    def predict(self, horizon: Any, *, inputs: Any = ..., **options: Any) -> Any: ...
    def predict(self, horizon: Any, *, inputs: Any = None, **options: Any) -> Any:
        """Return ``best_estimator_.predict(horizon)``."""
        check_is_fitted(self)
        return self.best_estimator_.predict(horizon, inputs=inputs, **options)

    def score(
        self, X: Any, y: None = None, *, t: Any = None, inputs: Any = None, **options: Any
    ) -> float:
        """Return ``best_estimator_.score(X)``."""
        check_is_fitted(self)
        return float(self.best_estimator_.score(X, t=t, inputs=inputs, **options))

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """Return the names of `transform`'s columns, of shape (n,)."""
        return unfitted(self.estimator).get_feature_names_out()

    def plot_profile(self, name: str, *, n_points: int = 9, ax: Axes | None = None) -> Axes:
        """Plot the greatest log-likelihood that the other parameters allow, against one.

        Each point takes a search of its own. Values above the dotted line make a 95% interval.

        Parameters
        ----------
        name : str
            A key of `bounds`.
        n_points : int
            Spread over three standard errors each way.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Axes
        """
        check_is_fitted(self)
        problem, peak = self._problem, self._found
        if name not in problem.ranges:
            raise ValueError(f"name must be one of {list(problem.ranges)}; got {name!r}.")
        i = list(problem.ranges).index(name)
        ridge = peak.axes @ peak.axes[i] / np.linalg.norm(peak.axes[i])
        points = [
            _best_given(problem, peak.centre + k * ridge, i) for k in np.linspace(-3, 3, n_points)
        ]
        ax = axes_or_new(ax)
        ax.plot([problem.params(u)[name] for u in points], [problem.exact(u) for u in points], "o-")
        ax.axhline(self.log_likelihood_ - 1.92, color="k", ls=":")
        label_axes(ax, name, "profile log-likelihood")
        return ax

    @property
    def n_features_in_(self) -> int:
        """The number of components of a measurement, m."""
        return int(self.best_estimator_.n_features_in_)

    @property
    def feature_names_in_(self) -> Any:
        """The columns that measurements are read from, of shape (m,), if the table had any."""
        return self.best_estimator_.feature_names_in_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        # As plain values, so that a pickle does not depend on private classes.
        state = dict(super().__getstate__())
        if "_problem" in state:
            ranges = {name: vars(each) for name, each in self._problem.ranges.items()}
            state["_problem"] = vars(self._problem) | {"ranges": ranges}
            state["_found"] = self._found._asdict()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_problem" in state:
            saved = state["_problem"]
            ranges = {name: _with_fields(Range, each) for name, each in saved["ranges"].items()}
            problem = _with_fields(Problem, saved | {"ranges": ranges})
            state = state | {"_problem": problem, "_found": Peak(**state["_found"])}
        super().__setstate__(state)

    def _peak(self, problem: Problem) -> Peak:
        problem.find_scales()
        if self.n_restarts:
            rng = np.random.default_rng(seeds(self.random_state, 2))
            offsets = rng.standard_normal((self.n_restarts, len(problem.start)))
            travelling = copy.copy(problem)
            travelling.estimator, travelling.bar = unfitted(self.estimator, self.n_jobs), None
            jobs = [(start,) for start in [problem.start, *(problem.start + offsets)]]
            ends = run_jobs(travelling.search, jobs, "restart", self.n_jobs)
        else:
            ends = [problem.search(problem.start)]
        centre, height = max(ends, key=lambda end: end[1])
        peak = Peak(centre, first_axes(problem.rough, centre))
        if problem.is_noisy:
            rough = refine(problem.rough, peak, 1.0, 4)
            return refine(problem.exact, rough._replace(noise=0.0), 1.0, 5)
        # The simplex has the maximum already, and the surface only adds its curvature.
        peak = refine(problem.exact, peak, 0.05, 8)
        return peak if problem.exact(peak.centre) > height else peak._replace(centre=centre)


def _with_fields(kind: type, fields: Mapping[str, Any]) -> Any:
    made: Any = object.__new__(kind)
    vars(made).update(fields)
    return made


def _best_given(problem: Problem, guess: Array, fixed: int) -> Array:
    def with_others(others: Array) -> Array:
        return np.insert(others, fixed, guess[fixed])

    if len(guess) == 1:
        return guess
    tolerance = 0.05 if problem.is_noisy else 2e-3
    others, _ = climb(
        lambda u: problem.rough(with_others(u)), np.delete(guess, fixed), tolerance, 0.1
    )
    return with_others(others)


def _on_bound(problem: Problem, peak: Peak, score: float) -> list[str]:
    """Return the parameters that lose nothing by moving twenty times nearer a bound."""
    names = []
    for (name, each), unit in zip(problem.ranges.items(), np.eye(len(peak.centre)), strict=True):
        sides = [side for side, end in ((-3, each.low), (3, each.high)) if math.isfinite(end)]
        if any(
            problem.exact(peak.centre + s * unit) > score - 0.01 - 3 * peak.noise for s in sides
        ):
            names.append(name)
    return names


def _warn_of_trouble(
    params: dict[str, float], on_bound: list[str], flat: list[str], is_converged: bool, noise: float
) -> None:
    if on_bound:
        found = ", ".join(f"{name}={params[name]:.4g}" for name in on_bound)
        warn(
            f"The search stopped on a bound, or the likelihood is flat up to one: {found}. Widen "
            "the bounds, or take that value as fixed.",
            ConvergenceWarning,
        )
    if flat:
        warn(
            f"The data do not determine {', '.join(flat)}: the likelihood is flat along one of "
            "them, or a combination. Fix one, or check that the model uses it.",
            ConvergenceWarning,
        )
    if not is_converged:
        warn(
            f"The search did not converge; the likelihood's noise was {noise:.2g}. If that is near "
            "1 or more, raise n_trajectories. Otherwise try other starting values or n_restarts.",
            ConvergenceWarning,
        )
