"""The stages of a sampler's fit: the start, the warm-up, and the draws."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from ...._checks import Array, positive_integer
from ....exceptions import ConvergenceWarning, holding_warnings, warn
from ...parallel import Jobs, is_random
from ..groups import Series
from ..surface import Surface, new_seed, rough_size, suppress_model_failure
from .diagnostics import FEWEST_DRAWS
from .modes import find_modes, find_starts
from .noise import OF_A_SMALL_ENSEMBLE
from .priors import Priors
from .target import Target
from .warm_up import warm_up


def draw(
    estimator: Any,
    priors: Priors,
    series: list[Series],
    shape: tuple[int, int],
    seed: int,
    jobs: Jobs,
) -> tuple[Array, dict[str, Any]]:
    """Return points, (*shape, p), or fewer after Ctrl-C, and the facts for `report.account`."""
    rng, (n_chains, n_samples) = np.random.default_rng(seed), shape
    target = _target(estimator, priors, series, rng)
    starts = _starts(target, rng)
    # A model whose own values break it would have to be bound anew for each point.
    target = target.with_model_at(priors.coordinates.values(starts[0]))
    modes = find_modes(_rough(target), starts, rng, jobs)
    chains, kernel, facts = warm_up(target, modes, n_chains, rng, jobs)
    steps, thinning = chains.steps.ravel(), facts["thinning"]
    _review(target, steps["point"][steps["log_density"].argmax()])
    if facts["complaint"]:  # now, so that nobody need wait for chains that stick
        warn(facts["complaint"], ConvergenceWarning)
    try:
        chains.run(kernel, n_samples * thinning, "sampling")
    except KeyboardInterrupt:
        if chains.steps.shape[1] < FEWEST_DRAWS * thinning:
            raise
    steps = chains.steps
    facts |= {name: float(steps[f"is_{name}"].mean()) for name in ("accepted", "broken")}
    return steps["point"][:, thinning - 1 :: thinning][:, :n_samples], facts


def _target(
    estimator: Any, priors: Priors, series: list[Series], rng: np.random.Generator
) -> Target:
    """Return the target, with the prior's median for each model value that its prior rules out."""
    coordinates, size = priors.coordinates, None
    if is_random(estimator):
        size = positive_integer(estimator.n_trajectories, "n_trajectories")
        estimator = clone(estimator).set_params(random_state=new_seed(rng))
    is_allowed = (coordinates.low <= coordinates.given) & (coordinates.given <= coordinates.high)
    values = np.where(is_allowed, coordinates.given, coordinates.values(priors.quantile(0.5)))
    return Target(Surface(estimator, coordinates, series), priors, size).with_model_at(values)


def _rough(target: Target) -> Target:
    return replace(target, size=target.size and rough_size(target.size))


def _starts(target: Target, rng: np.random.Generator) -> list[Array]:
    """Return points where the model works, or else raise the error that the estimator has."""
    starts = find_starts(_rough(target), rng)
    with holding_warnings():  # they would be about a poor point
        try:
            target.surface.check(starts[0] if starts else target.surface.coordinates.start())
        except Exception as error:
            if not starts:
                error.add_note("If a parameter is to blame: no draw from the priors worked either.")
            raise
    if not starts:
        raise ValueError(
            "The posterior's density is 0 at the model's values, and at all those drawn from the "
            "priors. Give the model values that its priors allow and that could give these data."
        )
    return starts


def _review(target: Target, point: Array) -> None:
    """Give the warnings about the data and the model that the chains' own runs hold back."""
    with holding_warnings() as notices, suppress_model_failure():  # an ensemble may die out
        target.surface.check(point)
    for kind, message in dict(notices).items():
        if kind not in OF_A_SMALL_ENSEMBLE:  # the noise says whether these matter
            warn(message, kind)
