"""Fit a model's parameters by maximum likelihood."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import closing
from typing import TYPE_CHECKING, Any, Self, overload

import numpy as np
from scipy import special
from sklearn.utils.validation import check_is_fitted

from ..._checks import Array, Seed, Text, abridged, one_of, positive_integer
from ..._sklearn import TransformerMixin
from ...data.tables import is_table
from ...exceptions import holding_warnings
from ...results.estimates import Estimates
from ...results.plots import axes_or_new, label_axes
from ..parallel import Jobs, run_jobs, seeds, unfitted
from . import report
from .coordinates import Coordinates, flattened
from .groups import Series, split
from .old_fits import upgraded
from .peak import Peak
from .problem import MOST_NOISE, Problem
from .scenarios import ScenarioMixin, in_scenario
from .surface import Surface

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class MaximumLikelihood(TransformerMixin, ScenarioMixin):
    """Fit some of a model's `params` by maximum likelihood, starting from their present values.

    The search measures each parameter's scale as it goes, and passes over a trial value that
    breaks the model. An ensemble's likelihood is noisy, so most of the climb is made with a tenth
    of the trajectories. If the search does not converge or stops on a bound, a
    `ConvergenceWarning` says so.

    Parameters
    ----------
    estimator : estimator
        Any filter, predictor or smoother, with a model. It is not changed.
    bounds : dict
        For each name in ``params`` to fit, (low, high); either may be None. For an array
        parameter they may be arrays too, and an entry whose bounds are equal is held.
    method : {"auto", "scoring", "if2"}
        ``"scoring"`` takes Newton steps from the gradients of the rows' likelihoods. ``"if2"``
        starts with iterated filtering, as ``"auto"`` does for an ensemble far from the maximum.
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
        With those values, fitted to the data; with `groups`, it stands at the model's start.
    log_likelihood_ : float
        From a fresh run, since the best of many noisy values reads high.
    standard_errors_ : dict
        In the shape of each parameter. NaN on a bound, infinite where the data do not determine
        it, and 0 where it is held.
    intervals_ : dict
        For each parameter the 95% interval, (low, high), which lies within its bounds.
    aic_, bic_ : float
        The information criteria of Akaike and of Schwarz, who counts the measured rows.
    converged_ : bool
    on_bound_ : list
        The entries, such as ``"sigma"`` or ``"b[2]"``, for which the likelihood rises, or is flat,
        up to a bound.
    method_ : str
        ``"if2"`` if iterated filtering did part of the climb, else ``"scoring"``.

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
        bounds: Mapping[str, tuple[Any, Any]],
        *,
        method: str = "auto",
        n_restarts: int = 0,
        n_jobs: int | None = None,
        progress: bool = False,
        random_state: Seed = 0,
    ) -> None:
        self.estimator = estimator
        self.bounds = bounds
        self.method = method
        self.n_restarts = n_restarts
        self.n_jobs = n_jobs
        self.progress = progress
        self.random_state = random_state

    def fit(
        self, X: Any, y: None = None, *, t: Any = None, inputs: Any = None, groups: Any = None
    ) -> Self:
        """Find the parameters.

        Parameters
        ----------
        X : array or table of shape (K, m)
        y : None
            Ignored.
        t, inputs
            As for the estimator's ``estimate``.
        groups : array of shape (K,), or the name of a column, optional
            A label for each row. Each group is a series of its own, which starts from the
            model's initial distribution, and all share the parameters.

        Returns
        -------
        self
        """
        if not (isinstance(self.n_restarts, int | np.integer) and self.n_restarts >= 0):
            raise ValueError(
                f"n_restarts must be a whole number from 0 up; got {abridged(self.n_restarts)}."
            )
        one_of(self.method, "method", ("auto", "scoring", "if2"))
        if not (isinstance(self.bounds, Mapping) and self.bounds):
            raise ValueError(
                "bounds must be a dict such as {'sigma': (0, None)}; got "
                f"{abridged(self.bounds)}."
            )
        # As plain values, so that a pickle does not depend on private classes.
        given = {
            "estimator": unfitted(self.estimator),
            "bounds": dict(self.bounds),
            "series": [tuple(each) for each in split(X, t, inputs, groups)],
        }
        problem = _problem(given, self.method)
        surface, coordinates = problem.surface, problem.surface.coordinates
        with holding_warnings():
            surface.check(coordinates.start())
            surface.require_free_entries(coordinates.start())
        with closing(Jobs(progress=self.progress, unit=" trials")) as problem.progress:
            peak, has_iterated = self._search(problem)
            score = float(problem.full(peak.centre).sum())
            on_bound = problem.on_bound(peak, score)
        best = surface.estimator_at(peak.centre).set_params(start=self.estimator.start)
        if groups is None:
            best.fit(X, t=t, inputs=inputs)
        else:
            surface.check(peak.centre)  # for its warnings
            best.fit(best.model)
        is_converged = peak.is_settled and peak.noise < MOST_NOISE
        labels, values = coordinates.labels, coordinates.values(peak.centre)
        flat = [i for i in peak.flat if i not in on_bound]
        report.warn_of_trouble(
            {labels[i]: values[i] for i in on_bound},
            [labels[i] for i in flat],
            is_converged,
            peak.noise if _has_noise(surface, peak) else None,
        )

        self._given, self._found, self._scenario = given, peak._asdict(), None
        self.best_params_, self.best_estimator_ = coordinates.params(peak.centre), best
        self.log_likelihood_, self.converged_ = score, is_converged
        self.on_bound_ = [labels[i] for i in on_bound]
        self.method_ = "if2" if has_iterated else "scoring"
        errors = peak.errors * np.exp(coordinates.log_derivatives(peak.centre))
        errors[flat], errors[on_bound] = math.inf, math.nan
        self.standard_errors_ = coordinates.named(coordinates.entries(errors, held=0.0))
        return self

    def summary(self) -> str:
        """Return a table of the estimates and their intervals, and the measures of fit.

        Returns
        -------
        str
        """
        surface, peak = self._surface(), Peak(**self._found)
        coordinates, n_rows = surface.coordinates, surface.n_measured
        errors = flattened(self.standard_errors_)[coordinates.free]
        values, n_series = coordinates.values(peak.centre), len(self._given["series"])
        size = f"{len(coordinates)} unknown{'s' * (len(coordinates) > 1)}"
        rows = f"{n_rows:,} measured rows" + f" in {n_series} series" * (n_series > 1)
        criteria = f"AIC {self.aic_:.2f}; BIC {self.bic_:.2f}"
        chance = f" ± {peak.noise:.2g} by chance" * _has_noise(surface, peak)
        lines = [
            f"Maximum likelihood of {size}, from {rows}.",
            *report.table(coordinates.labels, values, errors, self._ends(coordinates)),
            f"Log-likelihood {self.log_likelihood_:.2f}{chance}; {criteria}.",
        ]
        if peak.is_from_slopes:
            lines.append("Standard errors are from the rows' slopes: rough where few rows decide.")
        if not self.converged_:
            lines.append("The search did not converge, so these figures may be far off.")
        return Text("\n".join(lines))

    def estimate(self, X: Any, **options: Any) -> Estimates:
        """Return ``best_estimator_.estimate(X)``."""
        estimates: Estimates = self._best().estimate(X, **options)
        return estimates

    def transform(
        self, X: Any, *, t: Any = None, inputs: Any = None, groups: Any = None, **options: Any
    ) -> Array:
        """Return the means of ``estimate(X)``, of shape (K, n). `groups` is as for `fit`."""
        series = split(X, t, inputs, groups)
        means = [
            self.estimate(each.X, t=each.t, inputs=each.inputs, **options)._means_as_given()
            for each in series
        ]
        if groups is None:
            return means[0]
        return np.vstack(means)[np.argsort(np.concatenate([each.places for each in series]))]

    def fit_transform(
        self, X: Any, y: None = None, *, t: Any = None, inputs: Any = None, groups: Any = None
    ) -> Array:
        """Find the parameters, and return the means under them, of shape (K, n)."""
        given = {"t": t, "inputs": inputs, "groups": groups}
        return self.fit(X, **given).transform(X, **given)

    @overload
    def predict(self, horizon: Any, *, inputs: Any = ...) -> Array: ...
    @overload
    def predict(self, horizon: Any, *, inputs: Any = ..., **options: Any) -> Any: ...
    def predict(self, horizon: Any, *, inputs: Any = None, **options: Any) -> Any:
        """Return ``best_estimator_.predict(horizon)``."""
        estimator = self._best() if is_table(horizon) else self._at_the_end()
        return estimator.predict(horizon, inputs=inputs, **options)

    def forecast(self, horizon: Any, **options: Any) -> Any:
        """Return ``best_estimator_.forecast(horizon)``: a `Posterior`, or else `Estimates`."""
        return self._at_the_end().forecast(horizon, **options)

    def sample_paths(self, horizons: Any, n_paths: int, **options: Any) -> Array:
        """Return ``best_estimator_.sample_paths(horizons, n_paths)``, of shape (n_paths, H, n)."""
        return np.asarray(self._at_the_end().sample_paths(horizons, n_paths, **options))

    def plot_forecast(self, horizon: Any, component: int | str = 0, **options: Any) -> Axes:
        """Return the axes of ``best_estimator_.plot_forecast(horizon, component)``."""
        axes: Axes = self._at_the_end().plot_forecast(horizon, component, **options)
        return axes

    def score(
        self,
        X: Any,
        y: None = None,
        *,
        t: Any = None,
        inputs: Any = None,
        groups: Any = None,
        **options: Any,
    ) -> float:
        """Return ``best_estimator_.score(X)``, summed over any `groups`."""
        best = self._best()
        return math.fsum(
            best.score(each.X, t=each.t, inputs=each.inputs, **options)
            for each in split(X, t, inputs, groups)
        )

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """Return the names of `transform`'s columns, of shape (n,)."""
        return unfitted(self.estimator).get_feature_names_out()

    def plot_profile(self, name: str, *, n_points: int = 9, ax: Axes | None = None) -> Axes:
        """Plot the greatest log-likelihood that the other parameters allow, against one.

        Each point takes a search of its own. Values above the dotted line make a 95% interval.

        Parameters
        ----------
        name : str
            A key of `bounds`, or for an array one of its entries, such as ``"b[2]"``.
        n_points : int
            Spread over three standard errors each way.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Axes
        """
        check_is_fitted(self)
        problem, peak = _problem(self._given), Peak(**self._found)
        coordinates = problem.surface.coordinates
        if name not in coordinates.labels:
            raise ValueError(
                f"name must be one of {abridged(coordinates.labels)}; got {abridged(name)}."
            )
        i = coordinates.labels.index(name)
        ridge = peak.axes @ peak.axes[i] / peak.errors[i]
        offsets = np.linspace(-3, 3, positive_integer(n_points, "n_points"))
        points = np.array([problem.profile_point(peak.centre + k * ridge, i) for k in offsets])
        ax = axes_or_new(ax)
        ax.plot(coordinates.values(points)[:, i], [problem.full(u).sum() for u in points], "o-")
        ax.axhline(self.log_likelihood_ - 1.92, color="k", ls=":", label="95% interval")
        ax.legend()
        label_axes(ax, name, "profile log-likelihood")
        return ax

    @property
    def intervals_(self) -> dict[str, tuple[Any, Any]]:
        """For each parameter the 95% interval, (low, high), each in the parameter's shape."""
        coordinates = self._surface().coordinates
        low, high = (coordinates.named(coordinates.entries(end)) for end in self._ends(coordinates))
        return {name: (low[name], high[name]) for name in low}

    @property
    def aic_(self) -> float:
        """Akaike's information criterion. Lower is better."""
        return 2 * len(self._surface().coordinates) - 2 * self.log_likelihood_

    @property
    def bic_(self) -> float:
        """The Bayesian information criterion, which counts the measured rows. Lower is better."""
        surface = self._surface()
        penalty = len(surface.coordinates) * math.log(max(surface.n_measured, 1))
        return penalty - 2 * self.log_likelihood_

    @property
    def n_features_in_(self) -> int:
        """The number of components of a measurement, m."""
        return int(self.best_estimator_.n_features_in_)

    @property
    def feature_names_in_(self) -> Any:
        """The columns that measurements are read from, of shape (m,), if the table had any."""
        return self.best_estimator_.feature_names_in_

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        if "best_params_" not in vars(self):
            return super().__repr__(N_CHAR_MAX)
        found = ", ".join(f"{k}={report.short(v)}" for k, v in self.best_params_.items())
        verdict = "" if self.converged_ else ", not converged"
        return f"<MaximumLikelihood: {found}; log-likelihood {self.log_likelihood_:.2f}{verdict}>"

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"method": "auto"} | upgraded(state))

    def _search(self, problem: Problem) -> tuple[Peak, bool]:
        start = problem.surface.coordinates.start()
        if self.n_restarts:
            rng = np.random.default_rng(seeds(self.random_state, 2))
            spread = np.where(problem.is_bounded | (start == 0), 1.0, np.abs(start))
            starts = [start, *start + spread * rng.standard_normal((self.n_restarts, len(start)))]
            jobs = [(problem.for_job(unfitted(self.estimator, self.n_jobs)), u) for u in starts]
            ends = run_jobs(Problem.search, jobs, "restart", self.n_jobs)
        else:
            ends = [problem.search(start)]
        peak, _, has_iterated = max(ends, key=lambda end: end[1])
        return problem.refined(peak), has_iterated

    def _at_the_end(self) -> Any:
        """Return the best estimator, if it has taken in the one series."""
        check_is_fitted(self)
        if Series(*self._given["series"][0]).places is not None:
            raise ValueError(
                "This was fitted to groups, so there is no one series to go on from. Call "
                "best_estimator_.fit on the series that you mean, and then its predict."
            )
        return self._best()

    def _best(self) -> Any:
        """Return the best estimator, with any changes that `set_params` has made since."""
        check_is_fitted(self)
        return in_scenario(self.best_estimator_, self._scenario, self.best_params_)

    def _surface(self) -> Surface:
        check_is_fitted(self)
        return _problem(self._given).surface

    def _ends(self, coordinates: Coordinates) -> Array:
        """Return the ends of the intervals, (2, p). They are symmetric in the coordinates."""
        peak, errors = Peak(**self._found), flattened(self.standard_errors_)[coordinates.free]
        reach = special.ndtri(0.975) * np.where(np.isfinite(errors), peak.errors, errors)
        ends = coordinates.values(peak.centre + np.array([-reach, reach]))
        return np.where(np.isinf(errors), [coordinates.low, coordinates.high], ends)


def _has_noise(surface: Surface, peak: Peak) -> bool:
    """Return whether runs differ by more than rounding. A model may have no noise to draw."""
    return surface.is_noisy and peak.noise > 1e-6


def _problem(given: Mapping[str, Any], method: str = "scoring") -> Problem:
    estimator = given["estimator"]
    coordinates = Coordinates(given["bounds"], estimator.model.params)
    surface = Surface(estimator, coordinates, [Series(*each) for each in given["series"]])
    return Problem(surface, method, seeds(getattr(estimator, "random_state", 0), 1)[0])
