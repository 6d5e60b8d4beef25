"""Adapt the proposals, the ensemble's size and the thinning. All are fixed before draws count."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from ...._checks import Array
from ...parallel import Jobs
from ..surface import new_seed
from .chains import Chains, Kernel
from .diagnostics import effective_samples, r_hat
from .mixture import Mixture
from .noise import TOO_NOISY, advice, enlarged, smallest_size
from .target import Target

#: The lengths of the windows. The warm-up may end after any but the first two.
_WINDOWS = (1, 1, 2, 4, 8, 16)
#: The thinning leaves about so many draws for each effective one.
_DRAWS_PER_EFFECTIVE = 2.5


def warm_up(
    target: Target, mixture: Mixture, n_chains: int, rng: np.random.Generator, jobs: Jobs
) -> tuple[Chains, Kernel, dict[str, Any]]:
    """Return chains that have reached the posterior, their kernel, and facts for the report.

    All chains learn one kernel together. An ensemble gets at most the target's size.
    """
    most, noise, p = target.size, 0.0, mixture.centres.shape[1]
    if most is not None:
        target = replace(target, size=smallest_size(target.surface.estimator, most))
        target, noise = enlarged(target, most, mixture.centres[[mixture.weights.argmax()]], rng)
    starts = [_start(target, mixture, k, rng) for k in range(n_chains)]
    chains = Chains(target, np.array(starts), rng, jobs)
    kernel, n_steps = Kernel(mixture, 0.5, 2.38 / math.sqrt(p)), 0
    for k, length in enumerate(_WINDOWS):
        chains.run(kernel, length * (30 + 5 * p) * math.ceil(4 / n_chains), f"warm-up {k + 1}")
        steps = chains.steps
        n_steps += steps.shape[1]
        points, ess = steps["point"].reshape(-1, p), effective_samples(steps["point"])
        kernel = _adapted(kernel, steps, float(np.median(ess)), noise)
        if most is not None:
            size, (target, noise) = target.size, enlarged(target, most, points, rng)
            if target.size != size:
                chains.resize(target.size, rng)
                continue
        is_settled = ess.min() > 100 + 10 * p and r_hat(steps["point"]).max() < 1.1
        if k >= 2 and (is_settled or noise > TOO_NOISY):
            break
    complaint = advice(target, noise, points, rng) if noise > TOO_NOISY else ""
    thinning = min(math.ceil(steps.size / ess.min() / _DRAWS_PER_EFFECTIVE), max(10, p))
    facts = {"thinning": thinning, "warm_up": n_steps, "size": target.size, "noise": noise}
    return chains, kernel, facts | {"complaint": complaint}


def _start(target: Target, mixture: Mixture, k: int, rng: np.random.Generator) -> Array:
    """Return chain k's first point. Chains start far apart, as R-hat assumes."""
    k %= len(mixture.weights)
    centre, factor = mixture.centres[k], mixture.factors[k]
    top = target.log_density(centre, new_seed(rng))
    for radius in 2 * 0.7 ** np.arange(20):
        point = centre + radius * factor @ rng.standard_normal(len(centre))
        if target.log_density(point, new_seed(rng)) > top - 10 - 4 * len(centre):
            return np.asarray(point)
    return np.asarray(centre)


def _adapted(kernel: Kernel, steps: np.ndarray, n_effective: float, noise: float) -> Kernel:
    """Return the kernel that a window's steps, (chains, steps), call for."""
    points, is_independent = steps["point"], steps["is_independent"]
    mixture = kernel.mixture.refitted(points.reshape(steps.size, -1), n_effective)

    # A random walk accepts 2 Φ(-c scale) of its moves, for some c; aim at 30%. With noise, even
    # the shortest moves are accepted only at the rate 2 Φ(-noise / √2).
    walks = steps["is_accepted"][~is_independent]
    ceiling = 2 * special.ndtr(-min(noise, TOO_NOISY) / math.sqrt(2))
    accepted = min((walks.sum() + 0.5) / (len(walks) + 2) / ceiling, 0.9)
    scale = kernel.step_scale * max(special.ndtri(0.15) / special.ndtri(accepted / 2), 0.5)
    scale = min(scale, 2 * kernel.step_scale, 3 / math.sqrt(points.shape[2]))

    # Each kind of step gets a share by its mean squared jump distance.
    moves = np.diff(points, axis=1) / mixture.factors[0].diagonal()
    squares, is_independent = (moves**2).sum(axis=2), is_independent[:, 1:]
    jumps = [squares[kind].sum() / (kind.sum() + 1) for kind in (is_independent, ~is_independent)]
    share = jumps[0] / sum(jumps) if jumps[0] else 0.0
    return Kernel(mixture, float(np.clip(share, 0.1, 0.8)), float(scale))
