"""Draw a model's parameters from their posterior."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from functools import partial
from itertools import repeat
from operator import methodcaller
from typing import Any, Literal, Self, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.validation import check_is_fitted

from ...._checks import (
    Array,
    Seed,
    Text,
    abridged,
    draw_key,
    list_of_names,
    optional_module,
    positive_integer,
    require_memory,
)
from ....compiler.compiled_model import CompiledModel
from ....estimator.forecasting import table_levels
from ....exceptions import ConvergenceWarning, holding_warnings, warn
from ....results.estimates import Estimates
from ....results.posterior import listed_levels
from ...parallel import Jobs, seeds, unfitted
from ...replicates import mixed_moments, share_of_paths, shared_out
from ..coordinates import Coordinates, flattened
from ..groups import Series, split
from ..scenarios import ScenarioMixin, in_scenario
from . import averaging, report
from .diagnostics import FEWEST_DRAWS, effective_samples, r_hat
from .drawing import draw
from .priors import Priors


class PosteriorSampler(ScenarioMixin):
    """Draw some of a model's `params` from their posterior, with nothing to tune.

    For an ensemble this is particle marginal Metropolis–Hastings, whose draws are from the exact
    posterior although each likelihood is noisy. For a Kalman estimator the same chains run on its
    likelihood. It searches for the modes, and adapts its proposals and its thinning in a warm-up.
    A value that breaks the model is rejected.

    A `ConvergenceWarning` says when the chains disagree, when their effective sample size is
    small, and when the likelihood is too noisy, with a number of trajectories that would do.
    Ctrl-C after the warm-up ends `fit` early, and keeps the draws so far.

    Parameters
    ----------
    estimator : estimator
        Any of them, with a model. It is not changed. The chains use fewer than a branching
        estimator's ``n_trajectories`` where that adds little noise to the likelihood.
    priors : dict
        For each name in ``params`` to draw, a frozen ``scipy.stats`` distribution of one
        continuous variable, whose support bounds it. The entries of an array are independent, and
        the distribution's arguments may have one value for each.
    n_samples : int
        The draws to keep from each chain, at least 4.
    n_chains : int
    n_jobs : int, optional
        As in joblib, whose ``parallel_config`` chooses the backend. No result depends on it.
    progress : bool
        Whether to show a progress bar; that needs tqdm.
    random_state : int, Generator, RandomState or None
        It seeds the ensembles too, in place of the estimator's own.

    Attributes
    ----------
    samples_ : dict
        For each name, an array of shape (n_chains, n_samples, ...), without the warm-up.
    r_hat_ : dict
        For each name, the rank-normalised split R-hat, in the parameter's shape. It is near 1 if
        the chains agree.
    effective_samples_ : dict
        For each name, the effective sample size of all chains together, in the parameter's shape.

    Examples
    --------
    >>> import branchfilter as bf
    >>> from scipy import stats
    >>> z = bf.catalog.local_level(sigma=2.0).simulate(100, dt=1.0, random_state=0).measurements
    >>> online = bf.KalmanFilter(bf.catalog.local_level(), dt=1.0)
    >>> priors = {"sigma": stats.halfnorm(scale=5)}
    >>> sampler = bf.PosteriorSampler(online, priors, n_samples=150, random_state=0).fit(z)
    >>> sampler.samples_["sigma"].shape, round(sampler.samples_["sigma"].mean())
    ((4, 150), 2)
    """

    def __init__(
        self,
        estimator: Any,
        priors: Mapping[str, Any],
        *,
        n_samples: int = 1000,
        n_chains: int = 4,
        n_jobs: int | None = None,
        progress: bool = False,
        random_state: Seed = None,
    ) -> None:
        self.estimator = estimator
        self.priors = priors
        self.n_samples = n_samples
        self.n_chains = n_chains
        self.n_jobs = n_jobs
        self.progress = progress
        self.random_state = random_state

    def fit(
        self, X: Any, y: None = None, *, t: Any = None, inputs: Any = None, groups: Any = None
    ) -> Self:
        """Draw the parameters. If that fails, nothing has changed.

        Parameters
        ----------
        X : array or table of shape (K, m)
        y : None
            Ignored.
        t, inputs
            As for the estimator's ``estimate``.
        groups : array of shape (K,) or str, optional
            A label for each row, or the name of a column. Each group is a series of its own, and
            all share the parameters.

        Returns
        -------
        self
        """
        n_samples = positive_integer(self.n_samples, "n_samples")
        n_chains = positive_integer(self.n_chains, "n_chains")
        if n_samples < FEWEST_DRAWS:
            raise ValueError(f"n_samples must be at least {FEWEST_DRAWS}; got {n_samples}.")
        estimator = unfitted(self.estimator, self.n_jobs)
        priors = Priors(self.priors, estimator.model.params or {})
        coordinates, series = priors.coordinates, copy.deepcopy(split(X, t, inputs, groups))
        require_memory(
            20 * n_chains * n_samples * (len(coordinates) + 2),
            f"n_samples={n_samples:,} with n_chains={n_chains:,}",
            "Ask for fewer.",
        )
        seed, later_seed = seeds(self.random_state, 2)
        with closing(Jobs(self.n_jobs, self.progress)) as jobs:
            points, facts = draw(estimator, priors, series, (n_chains, n_samples), seed, jobs)
        draws = coordinates.values(points)
        ratios, ess = r_hat(draws), effective_samples(draws)
        # Plain values and public classes only, so that a pickle depends on nothing private.
        self._run: dict[str, Any] = facts | {
            "estimator": unfitted(self.estimator).set_params(start=self.estimator.start),
            "priors": dict(self.priors),
            "series": [each._asdict() for each in series],
            "seed": later_seed,
            "verdict": report.trouble(coordinates.labels, ratios, ess, facts["noise"]),
        }
        self._scenario = None
        self.samples_: dict[str, Array] = coordinates.named(draws)
        self.r_hat_, self.effective_samples_ = coordinates.named(ratios), coordinates.named(ess)
        if draws.shape[1] < n_samples:
            warn(
                f"The chains were interrupted, and samples_ has the first {draws.shape[1]:,} of "
                f"their {n_samples:,} draws.",
                ConvergenceWarning,
            )
        if self._run["verdict"]:
            warn(self._run["verdict"], ConvergenceWarning)
        return self

    def summary(self) -> str:
        """Return a table of the posterior, and say whether the chains can be trusted.

        Returns
        -------
        str
        """
        check_is_fitted(self)
        labels, draws = self._entries(list(self.samples_))
        ratios, ess = flattened(self.r_hat_), flattened(self.effective_samples_)
        account = report.account(draws.shape, self._run)
        return Text(f"{report.table(labels, draws, ratios, ess)}\n\n{account}")

    def plot(self, names: str | Sequence[str] | None = None) -> NDArray[np.object_]:
        """Plot each chain's histogram against the prior, and its draws in order, in a new figure.

        Parameters
        ----------
        names : str or list of str, optional
            Keys of `priors`. By default all.

        Returns
        -------
        ndarray of matplotlib Axes, of shape (p, 2)
            A row for each entry of the parameters.
        """
        check_is_fitted(self)
        chosen = list_of_names(self.samples_ if names is None else names, "names")
        if not chosen or not set(chosen) <= set(self.samples_):
            raise ValueError(
                f"names must be some of {abridged([*self.samples_])}; got {abridged(names)}."
            )
        densities = [
            partial(_prior_density, self._run["priors"][name], shape, place)
            for name in chosen
            for shape in [self.samples_[name].shape[2:]]
            for place in np.ndindex(shape)
        ]
        return np.asarray(report.plot(*self._entries(chosen), densities))

    def to_arviz(self) -> Any:
        """Return the draws for ArviZ's plots and diagnostics; that needs the extra ``arviz``.

        Returns
        -------
        arviz.InferenceData, or from ArviZ 1 on an xarray.DataTree
            Its group ``posterior`` holds `samples_`.
        """
        check_is_fitted(self)
        from_dict = optional_module("arviz", "to_arviz").from_dict
        groups = {"posterior": copy.deepcopy(self.samples_)}
        takes_keywords = "posterior" in inspect.signature(from_dict).parameters  # before ArviZ 1
        return from_dict(**groups) if takes_keywords else from_dict(groups)

    def estimate(
        self,
        X: Any,
        *,
        t: Any = None,
        inputs: Any = None,
        quantiles: ArrayLike | None = None,
        at: Any = None,
        n_paths: int | None = None,
    ) -> Estimates:
        """Return the estimator's estimates, as a mixture over 200 draws of the parameters.

        The draws are those of `fit`, and `X` does not change their weights. As the estimator's
        ``start`` says, rows that follow the fitted ones go on from them, unless there were groups.

        Parameters
        ----------
        X : array or table of shape (K, m)
        t, inputs, quantiles, at, n_paths
            As for the estimator's ``estimate``. The draws share the paths out.

        Returns
        -------
        Estimates
            Its likelihood is the mean of the draws' likelihoods.
        """
        check_is_fitted(self)
        levels = listed_levels(quantiles)
        goes_on = len(self._run["series"]) == 1 and self._present().start != "initial"
        options = {"t": t, "inputs": inputs, "quantiles": averaging.levels_for(levels), "at": at}
        options["n_paths"] = share_of_paths(n_paths, averaging.count_draws(self.samples_))
        asks = self._seeded(self._run["seed"], "estimate", X, **options)
        try:
            runs = self._for_draws(asks, self._past(None) if goes_on else None)
        except ValueError as error:
            if len(self._run["series"]) > 1:
                error.add_note("estimate takes one group's rows, without the column of labels.")
            raise
        return averaging.mixed_estimates(runs, levels, n_paths)

    @overload
    def predict(
        self,
        horizon: Any,
        *,
        return_std: Literal[False] = ...,
        return_cov: Literal[False] = ...,
        of: str = ...,
        inputs: Any = ...,
        group: Any = ...,
    ) -> Array: ...
    @overload
    def predict(
        self,
        horizon: Any,
        *,
        return_std: bool = ...,
        return_cov: bool = ...,
        of: str = ...,
        inputs: Any = ...,
        group: Any = ...,
    ) -> Any: ...
    def predict(
        self,
        horizon: Any,
        *,
        return_std: bool = False,
        return_cov: bool = False,
        of: str = "state",
        inputs: Any = None,
        group: Any = None,
    ) -> Any:
        """Return the mean at a horizon after the fitted rows, over 200 draws of the parameters.

        Parameters
        ----------
        horizon, return_std, return_cov, of, inputs
            As for the estimator's ``predict``. The spread includes that of the parameters.
        group : optional
            The label of the series to go on from, if `fit` had groups.

        Returns
        -------
        mean : ndarray of shape (n,) or (H, n)
        std : ndarray of shape (n,) or (H, n), if `return_std`
        covariance : ndarray of shape (n, n) or (H, n, n), if `return_cov`
        """
        if return_std and return_cov:
            raise ValueError("Ask for return_std or return_cov, not both.")
        ask = methodcaller("predict", horizon, return_cov=True, of=of, inputs=inputs)
        parts = self._for_draws(repeat(ask), self._past(group))
        with holding_warnings():  # the draws have given them
            compiled = CompiledModel(self._present().model)
        angles = compiled.space.angles if of == "state" else compiled.sensor.angles
        mean, covariance = mixed_moments(parts, [*angles])
        if return_std:
            return mean, np.sqrt(covariance.diagonal(axis1=-2, axis2=-1))
        return (mean, covariance) if return_cov else mean

    def forecast(
        self,
        horizon: Any,
        *,
        of: str = "state",
        quantiles: ArrayLike | None = None,
        inputs: Any = None,
        group: Any = None,
    ) -> Any:
        """Return the distribution after the fitted rows, over 200 draws of the parameters.

        Parameters
        ----------
        horizon, of, quantiles, inputs
            As for the estimator's ``forecast``.
        group : optional
            The label of the series to go on from, if `fit` had groups.

        Returns
        -------
        Posterior, or Estimates for several horizons
            From an ensemble, for a Kalman estimator too, since a mixture of normals is not normal.
        """
        levels = table_levels(horizon, quantiles)
        ask = partial(averaging.forecasts_of, horizon=horizon, inputs=inputs, of=of)
        return averaging.mixed_forecasts(self._for_draws(repeat(ask), self._past(group)), levels)

    def sample_paths(
        self,
        horizons: Any,
        n_paths: int,
        *,
        of: str = "state",
        inputs: Any = None,
        group: Any = None,
        random_state: Seed = None,
    ) -> Array:
        """Return futures after the fitted rows, shared out among 200 draws of the parameters.

        Parameters
        ----------
        horizons, n_paths, of, inputs, random_state
            As for the estimator's ``sample_paths``.
        group : optional
            The label of the series to go on from, if `fit` had groups.

        Returns
        -------
        ndarray of shape (n_paths, H, n)
        """
        past, count = self._past(group), positive_integer(n_paths, "n_paths")
        each = share_of_paths(count, averaging.count_draws(self.samples_))
        seed = draw_key(random_state)[0]
        asks = self._seeded(seed, "sample_paths", horizons, each, of=of, inputs=inputs)
        return shared_out(self._for_draws(asks, past), count)

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:  # scikit-learn's argument
        if "samples_" in vars(self):
            return f"PosteriorSampler of {type(self._run['estimator']).__name__}\n{self.summary()}"
        return str(super().__repr__(N_CHAR_MAX))

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        # A notebook would show scikit-learn's diagram of the settings in place of the result.
        return {"text/plain": repr(self)}

    @property
    def _repr_html_(self) -> Any:
        raise AttributeError("_repr_html_")

    def _entries(self, names: list[str]) -> tuple[list[str], Array]:
        """Return a label for each entry of these parameters, and the draws, (chains, draws, p)."""
        chosen = [self.samples_[name] for name in names]
        first = {name: each[0, 0] for name, each in zip(names, chosen, strict=True)}
        labels = Coordinates(dict.fromkeys(names, (None, None)), first).labels
        return labels, np.dstack([each.reshape(*each.shape[:2], -1) for each in chosen])

    def _past(self, group: Any) -> Series:
        check_is_fitted(self)
        series = [Series(**each) for each in self._run["series"]]
        for each in series:
            if each.label == group or (group is None and len(series) == 1):
                return each
        if series[0].places is None:
            raise ValueError(f"group is {abridged(group)}, and fit had no groups. Leave it out.")
        raise ValueError(
            f"fit had groups, so say which to go on from: group must be one of "
            f"{abridged([each.label for each in series])}; got {abridged(group)}."
        )

    def _estimators(self) -> Iterator[Any]:
        run = self._run
        template = unfitted(run["estimator"], self.n_jobs).set_params(start=run["estimator"].start)
        return averaging.at_draws(template, self.samples_, run["seed"])

    def _present(self) -> Any:
        """Return the estimator at one of the draws, with any changes that were made after `fit`."""
        return in_scenario(next(self._estimators()), self._scenario, self.samples_)

    def _seeded(self, seed: int, method: str, *arguments: Any, **options: Any) -> list[Any]:
        """Return a call of the method for each draw, with random numbers of its own."""
        drawn = seeds(seed, averaging.count_draws(self.samples_))
        return [methodcaller(method, *arguments, random_state=each, **options) for each in drawn]

    def _for_draws(self, asks: Iterable[averaging.Ask], past: Series | None) -> list[Any]:
        asks = (partial(_in_scenario, ask, self._scenario, list(self.samples_)) for ask in asks)
        return averaging.for_each(asks, self._estimators(), past, self._run["size"], self.n_jobs)


def _in_scenario(ask: averaging.Ask, scenario: Any, drawn: list[str], estimator: Any) -> Any:
    """Ask an estimator that has taken in the past under the model that was fitted."""
    return ask(in_scenario(estimator, scenario, drawn))


def _prior_density(prior: Any, shape: tuple[int, ...], place: tuple[int, ...], x: Array) -> Array:
    """Return the prior density of one entry of a parameter."""
    everywhere = x.reshape(-1, *[1] * len(shape)) + np.zeros(shape)
    return np.asarray(prior.pdf(everywhere)[(slice(None), *place)])
