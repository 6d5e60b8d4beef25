"""Climb a log-likelihood that may be noisy, or -inf in places, over unbounded coordinates."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import optimize

from ..._checks import Array
from .peak import Mask, Peak, Terms
from .plateaus import off_plateaus
from .quasi_newton import by_quasi_newton
from .scoring import Evaluation, Expansion, first_expansion, line_search, next_expansion

#: Gives a higher point far away, as iterated filtering does, or None to take a Newton step.
LongStep: TypeAlias = Callable[[Expansion], Array | None]
#: A simplex follows kinks and edges that gradients do not, but it is slow in more dimensions.
_MOST_FOR_SIMPLEX = 4
#: An exact likelihood goes to the quasi-Newton search if it has fewer rows than this for each
#: unknown, or if scoring has not settled in so many rounds.
_FEWEST_ROWS, _MOST_SCORING_ROUNDS = 2, 25


def climb(
    terms: Terms, start: Array, is_bounded: Mask, long_step: LongStep | None = None
) -> tuple[Peak, float]:
    """Return the peak that is reached from a point, and the log-likelihood there."""
    best, best_value = None, -math.inf
    for _ in range(8):
        found = first_expansion(terms, start, is_bounded)
        peak, base = found.peak, found.base
        if base.mean > -math.inf:
            peak = ascend(terms, found, is_bounded, rounds=25, long_step=long_step)
            if not base.is_noisy and len(start) <= _MOST_FOR_SIMPLEX:
                peak = _by_simplex(terms, peak)
            base = Evaluation.at(terms, peak.centre)
        if best and base.mean <= best_value + base.clear_gain:
            is_as_high = base.mean >= best_value - base.clear_gain / 10
            return (peak, base.mean) if is_as_high else (best, best_value)
        best, best_value = peak, base.mean
        start = off_plateaus(terms, peak, is_bounded, base)
        # An unbounded coordinate may only seem flat because its scale was taken at a poor start.
        has_risen = base.mean > found.base.mean + 1 + base.margin
        if start is peak.centre and not (has_risen and (peak.is_insensitive & ~is_bounded).any()):
            return peak, base.mean
    return peak._replace(is_settled=False), base.mean


def ascend(
    terms: Terms, found: Expansion, is_bounded: Mask, rounds: int, long_step: LongStep | None = None
) -> Peak:
    """Take steps, with a new expansion after each, until they gain nothing."""
    n_stalls, was_insensitive = 0, is_bounded | found.peak.is_insensitive
    may_use_bfgs = True
    for k in range(rounds * (1 if found.base.margin > 0.1 else 5)):
        is_slow = found.n_rows < _FEWEST_ROWS * len(is_bounded) or k >= _MOST_SCORING_ROUNDS
        if long_step and (centre := long_step(found)) is not None:
            peak = found.peak._replace(centre=centre)
        elif may_use_bfgs and is_slow and found.base.n_runs and not found.base.is_noisy:
            centre = by_quasi_newton(terms, found.peak, is_bounded, found.base.mean)
            may_use_bfgs = centre is not None
            found = found if centre is None else first_expansion(terms, centre, is_bounded)
            continue
        else:
            peak, gain, extra = line_search(terms, found)
            n_stalls = n_stalls + 1 if gain + extra < 1e-4 + found.base.margin / 2 else 0
            is_settled = found.is_near_the_top and extra < found.base.clear_gain
            if is_settled or n_stalls == 2:
                return peak._replace(is_settled=is_settled)
        found = next_expansion(terms, peak, is_bounded)
        if (found.peak.is_insensitive & ~was_insensitive).any():  # its scale may be stale
            found = first_expansion(terms, peak.centre, is_bounded)
            was_insensitive = was_insensitive | found.peak.is_insensitive
    return found.peak._replace(is_settled=False)


def _by_simplex(terms: Terms, peak: Peak) -> Peak:
    """Return the peak at the best point that Nelder and Mead's simplex finds."""
    size = len(peak.centre)
    options = {
        "initial_simplex": 0.3 * np.vstack([np.zeros(size), np.eye(size)]),
        "fatol": 1e-7,
        "xatol": np.inf if peak.flat else 1e-3,
        "maxfev": 300 * size,
    }
    with np.errstate(invalid="ignore"):
        found = optimize.minimize(
            lambda v: -terms(peak.centre + peak.axes @ v).sum(),
            np.zeros(size),
            method="Nelder-Mead",
            options=options,
        )
    return peak._replace(centre=peak.centre + peak.axes @ found.x)
