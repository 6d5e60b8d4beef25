"""Independent ensembles, pooled, with error bars."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import special
from sklearn.base import clone

from .._checks import Array, positive_integer, require_memory
from .._sklearn import BaseEstimator, TransformerMixin
from ..model.base import BaseModel
from ..results.circle import wrapped
from ..results.estimates import Estimates, FactoredEstimates
from .parallel import estimate_one, is_random, run_jobs, seeds, unfitted

#: For each row in which a copy is lost, so many later ones get no error bar either.
_AFTERMATH = 8
#: Nor do the rows just before it whose error bar is this many times the usual one.
_DRIFTING_APART = 2.0
#: The smallest copies take some milliseconds each, so this many take a quarter of an hour.
_MOST_REPLICATES = 100_000


class Replicates(TransformerMixin, BaseEstimator):
    """Run independent copies of an ensemble estimator, to see how large its own error is.

    Its `Estimates` add ``mean_error`` and ``log_likelihood_error``, the Monte Carlo standard
    errors of the pooled figures. They leave out the error of the time steps, and the bias of an
    ensemble Kalman filter. Each copy starts from the model's initial distribution. The result does
    not depend on `n_jobs`.

    Copies that have lost the state all err in the same way, so their spread says nothing. In a row
    where any copy is lost, ``n_ancestors`` is the worst copy's, and ``mean_error`` is infinite
    there and for some rows before and after. One such row makes ``log_likelihood_error`` infinite.

    Parameters
    ----------
    estimator : BranchingFilter, BranchingPredictor, BranchingSmoother or EnsembleKalmanFilter
        Its ``random_state`` seeds all the copies.
    n_replicates : int
        From 2 to 100,000. For a 95% interval take Student's t: 2.36 standard errors with 8.
    n_jobs : int, optional
        As in joblib, whose ``parallel_config`` chooses the backend.

    Examples
    --------
    >>> import branchfilter as bf
    >>> online = bf.BranchingFilter(bf.catalog.double_well(), dt=0.1, random_state=0)
    >>> pooled = bf.Replicates(online).estimate([1.0, 0.5, 1.2])
    >>> bool((pooled.mean_error < 0.01 * pooled.std).all())
    True
    """

    model_: BaseModel

    def __init__(self, estimator: Any, n_replicates: int = 8, n_jobs: int | None = None) -> None:
        self.estimator = estimator
        self.n_replicates = n_replicates
        self.n_jobs = n_jobs

    def set_params(self, **params: Any) -> Self:
        """Set parameters, and return this object.

        After ``fit(model)``, names such as ``estimator__model__noise`` change that model.
        """
        is_bound = hasattr(self, "model_")
        if is_bound and any(name.startswith("estimator__model__") for name in params):
            given = getattr(params.get("estimator"), "model", None)
            params = {"estimator__model": clone(given or self.model_)} | params
        super().set_params(**params)
        model = getattr(self.estimator, "model", None)
        if is_bound and model is not None and params.keys() & {"estimator", "estimator__model"}:
            self.model_ = clone(model)
        return self

    def fit(self, X: Any, y: None = None, *, t: Any = None, inputs: Any = None) -> Self:
        """Bind a `Model`, if `X` is one, and return self. Measurements leave nothing to keep."""
        if isinstance(X, BaseModel):
            self.model_ = clone(X)
        elif hasattr(self, "model_") and self.estimator.model is not None:
            del self.model_
        self._template()
        return self

    def estimate(
        self,
        X: Any,
        *,
        t: Any = None,
        inputs: Any = None,
        quantiles: Any = None,
        at: Any = None,
        n_paths: int | None = None,
    ) -> Estimates:
        """Return the pooled estimates.

        Parameters
        ----------
        X, t, inputs, quantiles, at, n_paths
            As for the estimator's ``estimate``. The copies share the paths out.

        Returns
        -------
        Estimates
            Its likelihood is the mean of the copies' likelihoods, which is unbiased if theirs are.
        """
        template, options = self._template(), {"t": t, "inputs": inputs, "quantiles": quantiles}
        drawn = seeds(template.random_state, int(self.n_replicates))
        options |= {"at": at, "n_paths": share_of_paths(n_paths, len(drawn))}
        copies = (clone(template).set_params(random_state=seed) for seed in drawn)
        jobs = ((each, X, options, len(drawn)) for each in copies)
        runs = run_jobs(_replicate, jobs, "replicate", self.n_jobs)
        return pooled([run._oldest_first() for run in runs], n_paths=n_paths)._as_given()

    def transform(self, X: Any, *, t: Any = None, inputs: Any = None) -> Array:
        """Return the means of ``estimate(X)``, of shape (K, n)."""
        return self.estimate(X, t=t, inputs=inputs)._means_as_given()

    def fit_transform(self, X: Any, y: None = None, *, t: Any = None, inputs: Any = None) -> Array:
        """Do as `transform` does."""
        return self.estimate(X, t=t, inputs=inputs)._means_as_given()

    def score(self, X: Any, y: None = None, *, t: Any = None, inputs: Any = None) -> float:
        """Return the log-likelihood of ``estimate(X)``."""
        return float(self.estimate(X, t=t, inputs=inputs).log_likelihood)

    def get_feature_names_out(self, input_features: Any = None) -> NDArray[np.object_]:
        """Return the names of `transform`'s columns, of shape (n,)."""
        return np.asarray(self._template().get_feature_names_out())

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan, tags.requires_fit = True, False
        return tags

    def _template(self) -> Any:
        if positive_integer(self.n_replicates, "n_replicates") < 2:
            raise ValueError("n_replicates must be at least 2, to show a spread.")
        if self.n_replicates > _MOST_REPLICATES:
            raise ValueError(
                f"n_replicates={self.n_replicates:,.0f} is past the limit of {_MOST_REPLICATES:,}. "
                "For a smaller error, raise the estimator's n_trajectories."
            )
        estimator = self.estimator
        if hasattr(self, "model_"):
            estimator = clone(estimator).set_params(model=self.model_)
        template = unfitted(estimator, self.n_jobs)
        if not is_random(template):
            raise ValueError(
                f"A {type(template).__name__} has no Monte Carlo error. Use it as it is."
            )
        return template


def _replicate(estimator: Any, X: Any, options: dict[str, Any], count: int) -> Estimates:
    """Return one copy's estimates, unless there will be no room for `count` like them."""
    run = estimate_one(estimator, X, options)
    size = sum(part.size for part in vars(run).values() if isinstance(part, np.ndarray))
    # Pooling stacks them, which makes a second copy.
    require_memory(
        2 * count * size, f"n_replicates={count:,}", "Use fewer, or fewer rows at a time."
    )
    return run


def share_of_paths(n_paths: Any, n_runs: int) -> int | None:
    """Return how many paths each run must draw, for `shared_out` to give `n_paths`."""
    return None if n_paths is None else math.ceil(positive_integer(n_paths, "n_paths") / n_runs)


def shared_out(paths: list[Array], count: int) -> Array:
    """Return so many paths, (count, K, n), taken evenly from those of all the runs."""
    joined = np.concatenate(paths)
    return joined[np.linspace(0, len(joined) - 1, int(count)).round().astype(int)]


def pooled(runs: list[Estimates], tolerated: float = 0.0, n_paths: int | None = None) -> Estimates:
    """Return runs as one. A row is lost if it is so in more than the `tolerated` share of them."""
    count = len(runs)

    def stacked(name: str) -> Array:
        return np.array([getattr(run, name) for run in runs])

    # The sample sd of a few normal values is biased low by this factor, known as c4.
    c4 = math.sqrt(2 / (count - 1)) * math.exp(
        math.lgamma(count / 2) - math.lgamma((count - 1) / 2)
    )
    to_error = 1 / (c4 * math.sqrt(count))
    running = stacked("log_likelihood_terms").cumsum(axis=1)
    pooled_running = special.logsumexp(running, axis=0) - math.log(count)
    means, angles = stacked("mean"), list(runs[0]._angles)
    mean = _pooled_mean(means, angles)
    apart = wrapped(means - mean, angles)
    quantiles = None
    if runs[0].quantiles is not None:
        quantiles = stacked("quantiles").mean(axis=0)
        about_means = quantiles - means.mean(axis=0)[:, None]
        quantiles[..., angles] = (mean[:, None] + about_means)[..., angles]

    is_lost = np.mean([run._is_lost() for run in runs], axis=0) > tolerated
    fields: dict[str, Any] = {}
    if runs[0].ess is not None:
        for name in ("ess", "n_alive", "births", "deaths", "n_exceeded", "_fewest_ancestors"):
            fields[name] = stacked(name).sum(axis=0)
        for name in ("n_ancestors", "_weighed_ess"):  # a sum would hide a lost copy
            fields[name] = np.where(is_lost, stacked(name).min(axis=0), stacked(name).sum(axis=0))
    if runs[0]._is_astray is not None:
        is_lost = fields["_is_astray"] = stacked("_is_astray").mean(axis=0) > tolerated
    mean_error = np.sqrt(np.sum(apart**2, axis=0) / (count - 1)) * to_error
    totals = stacked("log_likelihood")
    log_likelihood_error = float(totals.std(ddof=1) * to_error)
    if runs[0]._total_log_likelihood is not None:
        fields["_total_log_likelihood"] = special.logsumexp(totals) - math.log(count)
    if n_paths is not None:
        fields["_paths"] = shared_out([*stacked("paths")], n_paths).swapaxes(0, 1)
    predictions = stacked("predicted")
    predicted = _pooled_mean(predictions, list(runs[0]._measured_angles))
    deviations = wrapped(predictions - predicted, runs[0]._measured_angles)
    return replace(
        runs[0],
        mean=mean,
        quantiles=quantiles,
        log_likelihood_terms=np.diff(pooled_running, prepend=0.0),
        predicted=predicted,
        predicted_std=np.sqrt(np.mean(stacked("predicted_std") ** 2 + deviations**2, axis=0)),
        rejected=stacked("rejected").mean(axis=0) > 0.5,
        pit=stacked("pit").mean(axis=0),
        step=stacked("step").max(axis=0),
        mean_error=np.where(_around(is_lost, mean_error, runs[0].std)[:, None], np.inf, mean_error),
        log_likelihood_error=math.inf if is_lost.any() else log_likelihood_error,
        **fields,
        **_pooled_spread(runs, apart, angles),
    )


def mixed_moments(parts: list[tuple[Array, Array]], angles: list[int]) -> tuple[Array, Array]:
    """Return the moments of an even mixture, from each part's mean, (..., n), and covariance."""
    means, covariances = (np.array(each) for each in zip(*parts, strict=True))
    mean, within = _pooled_mean(means, angles), covariances.mean(axis=0)
    apart = _at_most_uniform(wrapped(means - mean, angles), within[..., angles, angles], angles)
    return mean, within + _scatter(apart)


def _pooled_mean(means: Array, angles: list[int]) -> Array:
    mean = means.mean(axis=0)
    mean[..., angles] = np.angle(np.exp(1j * means[..., angles]).sum(axis=0))
    return np.asarray(mean)


def _around(is_lost: Any, mean_error: Array, std: Array) -> Any:
    """Return the lost rows and those near them: the error outlasts the lack of ancestors."""
    owed, found = 0, []
    for is_row_lost in is_lost.tolist():
        owed = owed + _AFTERMATH if is_row_lost else max(owed - 1, 0)
        found.append(owed > 0)
    shares = (mean_error / np.where(std > 0, std, np.inf)).max(axis=1)
    usual = np.median(shares[: max(is_lost.argmax(), 1)])
    for k in reversed(range(len(found) - 1)):
        found[k] |= found[k + 1] and shares[k] > _DRIFTING_APART * usual
    return np.array(found)


def _pooled_spread(runs: list[Estimates], apart: Array, angles: list[int]) -> dict[str, Any]:
    """Return the field with the copies' mean covariance, plus that of their means, (R, K, n)."""
    within = np.mean([run.std[:, angles] ** 2 for run in runs], axis=0)
    apart = _at_most_uniform(apart, within, angles)
    if factors := [run._factors for run in runs if isinstance(run, FactoredEstimates)]:
        joined = np.concatenate([*factors, apart.transpose(1, 2, 0)], axis=2)
        joined /= math.sqrt(len(runs))
        return {"_factors": joined}
    covariance = np.mean([run.covariance for run in runs], axis=0)
    return {"covariance": covariance + _scatter(apart)}


def _at_most_uniform(apart: Array, within: Array, angles: list[int]) -> Array:
    """Return the means' offsets, shrunk so that no angle's total variance exceeds a uniform's."""
    # If an angle is unknown, each copy is nearly uniform, and the means lie all round the circle.
    room = np.maximum(math.pi**2 / 3 - within, 0)
    between = np.mean(apart[..., angles] ** 2, axis=0)
    apart = apart.copy()
    apart[..., angles] *= np.sqrt(room / np.maximum(between, room + 1e-300))
    return apart


def _scatter(apart: Array) -> Array:
    return np.asarray(np.einsum("r...i,r...j->...ij", apart, apart) / len(apart))
