"""Fisher's method of scoring, with no derivatives and for a noisy likelihood.

The information is the sum over the rows of the outer product of each row's gradient (Berndt,
Hall, Hall and Hausman, 1974). So it takes 2 p evaluations, where a Hessian takes p². Most of a
filter's noise averages out of that sum, and the rest is measured and taken off.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from .peak import Mask, Peak, Terms

#: How many standard errors away a function with no noise is probed.
_NEAR = 0.05
#: The largest standard error of a bounded coordinate. Near its bound the function is always flat.
_LONGEST_ON_LOGS = 2.0
_MOST_ATTEMPTS, _MOST_EXTRA_DIRECTIONS = 14, 5
#: The factor between the tries of a line search.
_STRETCH = 2.5


class Evaluation(NamedTuple):
    """The function at one point: the mean of some evaluations, and the variance of each."""

    mean: float
    variance: float
    n_runs: int
    is_noisy: bool

    @classmethod
    def at(cls, terms: Terms, point: Array) -> Evaluation:
        """Measure it. The rows' errors count as independent, so two evaluations are enough."""
        runs = [run for _ in range(2) if np.isfinite(run := terms(point)).all()]
        if not runs:
            return cls(-math.inf, 0.0, 0, False)
        variance = float(np.var(runs, axis=0, ddof=1).sum()) if len(runs) > 1 else 10.0
        rounding = (1e-14 * float(np.abs(runs[0]).sum())) ** 2 + 1e-20
        mean = float(np.mean(runs, axis=0).sum())
        return cls(mean, variance + rounding, len(runs), variance > rounding)

    @property
    def radius(self) -> float:
        """How many standard errors away a probe must be for its change to exceed the noise."""
        sd = math.sqrt(self.variance)
        return max(_NEAR, min(math.sqrt(30 * sd), 1.5), 2 * sd)

    @property
    def most_inflation(self) -> float:
        """The ratio of a standard error to the conditional one at which it counts as infinite."""
        return 200.0 if self.is_noisy else 1e4

    @property
    def margin(self) -> float:
        """A difference between two evaluations that chance would seldom make."""
        return 2 * math.sqrt(2 * self.variance)

    @property
    def clear_gain(self) -> float:
        """A gain that is large enough to matter, and that chance would not make in many tries."""
        return 0.01 + 1.5 * self.margin


class _Probe(NamedTuple):
    offset: Array
    gradients: Array  # each row's central difference, in units of the offset
    curvature: float  # the size of the second difference, less what noise could explain
    rise: float = 0.0  # how far the sides' mean is above the centre, as at a saddle
    is_constant: bool = False  # whether the terms hardly changed, however far it went


def _probe(terms: Terms, centre: Array, axis: Array, longest: Array, base: Evaluation) -> _Probe:
    """Evaluate on both sides along an axis, as far out as changes the terms by `base.radius`."""
    radius, variance = base.radius, base.variance
    room = min(radius, 1) / float(np.max(np.abs(axis) / longest))
    stretch, too_short, too_long = min(radius, room), 0.0, math.inf
    found = None
    for _ in range(_MOST_ATTEMPTS):
        up, down = terms(centre + stretch * axis), terms(centre - stretch * axis)
        size = 8 * radius
        if math.isfinite(fall := 2 * base.mean - up.sum() - down.sum()):
            curvature = max(abs(fall) - 3 * math.sqrt((2 + 4 / base.n_runs) * variance), 0)
            found = _Probe(stretch * axis, (up - down) / 2, curvature, curvature / 2 * (fall < 0))
            size = math.sqrt(max(found.gradients @ found.gradients - variance / 2, curvature))
        is_short = size < radius / 2.5
        if (size < 2.5 * radius and not is_short) or (is_short and stretch >= room):
            break
        too_short, too_long = (stretch, too_long) if is_short else (too_short, stretch)
        change = radius / max(size, math.sqrt(variance) / 4)
        stretch = min(stretch * min(max(change, 1e-3), 1e3), room)
        if too_long < 2 * too_short and found:
            break
        if not 1.3 * too_short < stretch < too_long / 1.3 and 0 < too_short < too_long < math.inf:
            stretch = math.sqrt(too_short * too_long)
    # If the model failed at every probe, assume a strong curvature, so that steps stay short.
    found = found or _Probe(stretch * axis, np.zeros(1), radius**2)
    return found._replace(is_constant=is_short and too_long == math.inf)


class Expansion(NamedTuple):
    """A quadratic approximation about a point, with its Newton step and the value there."""

    peak: Peak
    step: Array  # in terms of the axes
    base: Evaluation
    #: Further moves to try, along which the Newton step may be far too short.
    extra_directions: tuple[Array, ...] = ()
    #: The rows whose terms depend on the unknowns.
    n_rows: int = 0

    @property
    def gain(self) -> float:
        """The gain that the step predicts, less the part that noise alone would predict."""
        by_chance = len(self.step) * self.base.variance / self.base.radius**2
        return float(self.step @ self.step - by_chance) / 2

    @property
    def is_near_the_top(self) -> bool:
        """Whether the step is small. The true values lie p / 2 below the top, on average."""
        return self.gain < 1e-3 + max(len(self.step) / 4, 0.5) * min(5 * self.base.margin, 1)


def first_expansion(terms: Terms, start: Array, is_bounded: Mask) -> Expansion:
    """Return the expansion from a probe along each coordinate, whose scale is not yet known."""
    guess = np.where(is_bounded, 1.0, np.where(start != 0, np.abs(start), 1.0))
    peak = Peak(start, np.diag(0.1 * guess), guess * np.where(is_bounded, _LONGEST_ON_LOGS, 1e20))
    if (base := Evaluation.at(terms, start)).mean == -math.inf:
        return Expansion(peak, np.zeros(len(start)), base)
    probes = [_probe(terms, start, axis, peak.longest, base) for axis in peak.axes.T]
    for i in np.flatnonzero(~is_bounded):
        if probes[i].is_constant:
            peak.longest[i] = guess[i]
            probes[i] = _Probe(10 * peak.axes[i], np.zeros(1), 0.0)
        else:
            peak.longest[i] = probes[i].offset[i] / base.radius * base.most_inflation
    return _expansion(peak, probes, base)


def next_expansion(terms: Terms, peak: Peak, is_bounded: Mask) -> Expansion:
    """Return the expansion from a probe along each of the peak's axes."""
    if (base := Evaluation.at(terms, peak.centre)).mean == -math.inf:
        return Expansion(peak, np.zeros(len(peak.centre)), base)
    conditional = peak.conditional_errors
    is_kept = is_bounded | (conditional > 0.5 * peak.longest)
    peak = peak._replace(longest=np.where(is_kept, peak.longest, base.most_inflation * conditional))
    probes = [_probe(terms, peak.centre, axis, peak.longest, base) for axis in peak.axes.T]
    return _expansion(peak, probes, base)


def _expansion(peak: Peak, probes: list[_Probe], base: Evaluation) -> Expansion:
    gradients = np.array(np.broadcast_arrays(*(probe.gradients for probe in probes)))
    information = gradients @ gradients.T - base.variance / 2 * np.eye(len(probes))
    # The outer products miss some curvature if the rows are few, or all fit equally well.
    curvatures = np.array([probe.curvature for probe in probes])
    information += np.diag(np.maximum(curvatures - 2 * information.diagonal().clip(0), 0))
    offsets = np.column_stack([probe.offset for probe in probes])
    least = max(0.2 * base.variance, 1e-6 * base.radius**2)
    peak, steps = peak.reshaped(offsets, information, gradients.T, least)
    # If one row dominates a direction, its squared gradient overstates the curvature there, and
    # the step is under one standard error however far away the maximum is.
    leverages = (steps**2).sum(axis=1)
    dominant = [k for k in np.argsort(-leverages)[:_MOST_EXTRA_DIRECTIONS] if leverages[k] > 0.5]
    directions = [peak.axes @ steps[k] for k in dominant]
    directions += [probe.offset for probe in probes if probe.rise > 0.1 * base.radius**2]
    # The same holds for a few rows that all fit badly. Prefer the finite-difference curvature.
    is_overstated = (curvatures > 0) & (curvatures < 0.1 * information.diagonal())
    if is_overstated.any():
        newton = gradients.sum(axis=1)[is_overstated] / curvatures[is_overstated]
        directions.append(offsets[:, is_overstated] @ newton / _STRETCH)
    peak = peak._replace(noise=math.sqrt(base.variance))
    n_rows = int(gradients.any(axis=0).sum())
    return Expansion(peak, steps.sum(axis=0), base, tuple(directions), n_rows)


def line_search(terms: Terms, found: Expansion) -> tuple[Peak, float, float]:
    """Search along the Newton step, then the extra directions. Return the peak and both gains."""
    peak, base = found.peak, found.base
    move = peak.axes @ found.step
    move /= max(1, np.max(np.abs(move) / peak.longest))

    def gain(share: float) -> float:
        return float(terms(peak.centre + share * move).sum()) - base.mean

    # Far below the maximum, rounding would hide the gain of a single step.
    first = 1.0 if base.is_noisy else 1 + 4 * base.margin
    share, best = first, gain(first)
    is_poor = best < 0.5 * found.gain - base.margin
    for factor in (1 / _STRETCH, _STRETCH) if is_poor else (_STRETCH,):
        while 1e-6 < share < 1e30 and (
            (other := gain(factor * share)) > best + base.margin or best < -base.margin
        ):
            share, best = factor * share, other
        if share != first:
            break
    centre, best = (peak.centre, 0.0) if best < -base.margin else (peak.centre + share * move, best)
    top = after_newton = base.mean + best
    for direction in found.extra_directions:
        share, start = _STRETCH + base.margin, centre
        while (other := float(terms(start + share * direction).sum())) > top + base.margin + 1e-4:
            centre, top, share = start + share * direction, other, _STRETCH * share
    return peak._replace(centre=centre), best, top - after_newton
