"""Estimates and forecasts that average over draws of the parameters."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from scipy import special
from sklearn.base import clone

from ...._checks import Array
from ...._engine.ensemble import Ensemble
from ....estimator.forecasting import gathered
from ....exceptions import Notice, holding_warnings, warn
from ....model.state_space import StateSpace, wrap_angle
from ....results.ensemble import EnsemblePosterior
from ....results.estimates import Estimates
from ....results.posterior import Posterior
from ...parallel import run_jobs, seeds, with_params
from ...replicates import mixed_moments, pooled
from ..groups import Series
from ..surface import rough_size, suppress_model_failure
from .noise import OF_A_SMALL_ENSEMBLE

#: A call of one of an estimator's methods.
Ask: TypeAlias = Callable[[Any], Any]
_Answer: TypeAlias = tuple[Any, list[Notice]]
#: So many draws leave an error of about 7% of the spread that the parameters cause.
_N_DRAWS = 200
#: Warnings from a smaller share of the draws are dropped: so few hardly move the average.
_TOLERATED = 0.2
#: A forecast holds so many states for each draw and horizon, or fewer if horizons are many.
_POINTS, _FEWEST_POINTS, _MOST_POINTS = 500, 100, 10_000
#: Each draw's distribution is known by its quantiles at these standard normal scores.
_SCORES = np.linspace(-4, 4, 33)


def count_draws(samples: Mapping[str, Array]) -> int:
    """Return how many draws an average is taken over."""
    n_chains, n_samples = next(iter(samples.values())).shape[:2]
    return int(min(n_chains * n_samples, _N_DRAWS))


def at_draws(template: Any, samples: Mapping[str, Array], seed: int) -> Iterator[Any]:
    """Yield the estimator at draws from all along the chains."""
    flat = {name: each.reshape(-1, *each.shape[2:]) for name, each in samples.items()}
    total = len(next(iter(flat.values())))
    places = np.linspace(0, total - 1, count_draws(samples)).astype(int)
    for k, own_seed in zip(places, seeds(seed, len(places)), strict=True):
        params = {name: each[k] if each.ndim > 1 else float(each[k]) for name, each in flat.items()}
        yield with_params(template, params, random_state=own_seed)


def for_each(
    asks: Iterable[Ask],
    estimators: Iterable[Any],
    past: Series | None,
    size: int | None,
    n_jobs: int | None,
) -> list[Any]:
    """Return each estimator's answer, after any past. The chains had `size` trajectories."""
    jobs = ((ask, each, past, size) for ask, each in zip(asks, estimators, strict=False))
    outcomes = run_jobs(_answer, jobs, "draw", n_jobs)
    counts = Counter(kind for _, notices in outcomes for kind in dict(notices))
    messages = dict(notice for _, notices in outcomes for notice in notices)
    for kind, count in counts.items():
        if count > _TOLERATED * len(outcomes):
            warn(f"With {count} of {len(outcomes)} draws of the parameters: {messages[kind]}", kind)
    return [answer for answer, _ in outcomes]


def _answer(ask: Ask, estimator: Any, past: Series | None, size: int | None) -> _Answer:
    """Ask a smaller ensemble first, since many are pooled, and the whole one if that is lost."""
    most = int(getattr(estimator, "n_trajectories", 0))
    if size is not None and (fewer := max(size, rough_size(most))) < most:
        with suppress_model_failure():  # it may die out, and bad input is refused again below
            answer, notices = _asked(ask, clone(estimator).set_params(n_trajectories=fewer), past)
            if not dict(notices).keys() & set(OF_A_SMALL_ENSEMBLE):
                return answer, notices
    return _asked(ask, estimator, past)


def _asked(ask: Ask, estimator: Any, past: Series | None) -> _Answer:
    with holding_warnings() as notices:
        if past is not None:
            estimator.fit(past.X, t=past.t, inputs=past.inputs)
        return ask(estimator), notices


def levels_for(levels: Array | None) -> Array | None:
    """Return the levels at which each draw must give quantiles, for the average to have these."""
    return None if levels is None else np.union1d(special.ndtr(_SCORES), levels)


def mixed_estimates(runs: list[Estimates], levels: Array | None, n_paths: int | None) -> Estimates:
    """Return the mixture of runs that have the quantiles of `levels_for`."""
    runs = [run._oldest_first() for run in runs]
    mixed = pooled([replace(run, quantiles=None) for run in runs], _TOLERATED, n_paths)
    quantiles = None
    if levels is not None:
        known, angles = np.asarray(runs[0].quantile_levels), mixed._angles
        quantiles = np.empty((len(mixed), len(levels), len(mixed.state_names)))
        for k, i in np.ndindex(mixed.mean.shape):
            values = np.array([np.asarray(run.quantiles)[k, :, i] for run in runs])
            centre = float(mixed.mean[k, i]) if i in angles else None
            quantiles[k, :, i] = _mixed_quantiles(values, known, levels, centre)
    # The runs differ by their parameters, so their spread is no Monte Carlo error.
    mixed = replace(mixed, mean_error=None, log_likelihood_error=None)
    return replace(mixed, quantiles=quantiles, quantile_levels=levels)._as_given()


def _mixed_quantiles(values: Array, known: Array, levels: Array, centre: float | None) -> Array:
    """Invert the mean of distribution functions, given by quantiles, (draws, known levels).

    They are interpolated as normal scores, which is exact for a normal. An angle has a `centre`.
    """
    is_inner = (known > 0) & (known < 1)
    inner, scores = values[:, is_inner], special.ndtri(known[is_inner])
    ordered = np.sort(inner if centre is None else centre + wrap_angle(inner - centre), axis=None)
    grid = np.unique(ordered[np.linspace(0, len(ordered) - 1, 200).astype(int)])
    places = grid[None]
    if centre is not None:  # measure from the opposite point, and add up the adjacent turns
        places = np.append(centre - np.pi, grid) + 2 * np.pi * np.array([[-1], [0], [1]])
    found = [np.interp(places, own, scores, -np.inf, np.inf) for own in inner]
    below = special.ndtr(found).mean(axis=0).sum(axis=0)
    if centre is not None:
        below = below[1:] - below[0]
    quantiles = np.interp(special.ndtri(levels), special.ndtri(below.clip(1e-15, 1 - 1e-15)), grid)
    if centre is None:
        quantiles[levels == 0], quantiles[levels == 1] = values.min(), values.max()
    return np.asarray(quantiles)


def forecasts_of(estimator: Any, horizon: Any, inputs: Any, of: str) -> tuple[Any, ...]:
    """Return what one draw's `_forecasts` gives, with a small sample for each distribution."""
    found, stamps, ranks = estimator._forecasts(horizon, inputs, of)
    count = int(np.clip(_MOST_POINTS // len(stamps), _FEWEST_POINTS, _POINTS))
    return [_sampled(each, count) for each in found], stamps, ranks


def _sampled(found: Posterior, count: int) -> dict[str, Any]:
    # Seed by the moments, so that each draw of the parameters gets its own random numbers.
    rng = np.random.default_rng(np.append(found.mean, found.std).view(np.uint64))
    return {
        "time": found.time,
        "space": StateSpace(found.state_names, found._angles, dict(found._limits)),
        "moments": (found.mean, found.covariance),
        "states": found.sample(count, rng),
    }


def mixed_forecasts(draws: list[Any], levels: Array | None) -> Posterior | Estimates:
    """Return the mixture of the draws' forecasts: one distribution, or a table of them."""
    parts, stamps, ranks = zip(*draws, strict=True)
    return gathered(map(_mixed_forecast, zip(*parts, strict=True)), stamps[0], ranks[0], levels)


def _mixed_forecast(parts: Sequence[dict[str, Any]]) -> Posterior:
    """Return the mixture at one horizon, as one ensemble with its exact moments."""
    space = parts[0]["space"]
    mean, covariance = mixed_moments([part["moments"] for part in parts], [*space.angles])
    states = np.vstack([part["states"] for part in parts])
    states, counts = np.unique(states, axis=0, return_counts=True)
    ensemble = Ensemble.of(states.T, counts / counts.sum(), space.angles)
    return EnsemblePosterior.with_moments(parts[0]["time"], ensemble, mean, covariance, space)
