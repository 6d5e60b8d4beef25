"""Fisher's method of scoring, with no derivatives and for a noisy likelihood.

The information is the sum over the rows of the outer product of each row's slope (Berndt, Hall,
Hall and Hausman, 1974). So it takes 2 p evaluations, where a curvature takes p². Most of a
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
#: How far one standard error may reach in a bounded coordinate, which goes flat towards its bound.
_LONGEST_ON_LOGS = 2.0
_MOST_ATTEMPTS, _MOST_DETOURS = 14, 5
#: The factor between the tries of a line search.
_STRETCH = 2.5


class Level(NamedTuple):
    """The function at one point: the mean of some evaluations, and the variance of each."""

    height: float
    variance: float
    n_runs: int
    is_noisy: bool

    @classmethod
    def at(cls, terms: Terms, point: Array) -> Level:
        """Measure it. The rows' errors count as independent, so two evaluations are enough."""
        runs = [run for _ in range(2) if np.isfinite(run := terms(point)).all()]
        if not runs:
            return cls(-math.inf, 0.0, 0, False)
        variance = float(np.var(runs, axis=0, ddof=1).sum()) if len(runs) > 1 else 10.0
        rounding = (1e-14 * float(np.abs(runs[0]).sum())) ** 2 + 1e-20
        height = float(np.mean(runs, axis=0).sum())
        return cls(height, variance + rounding, len(runs), variance > rounding)

    @property
    def reach(self) -> float:
        """How many standard errors away a probe stands clear of the noise."""
        sd = math.sqrt(self.variance)
        return max(_NEAR, min(math.sqrt(30 * sd), 1.5), 2 * sd)

    @property
    def most_inflation(self) -> float:
        """How many times over the other unknowns may raise a standard error, short of flatness."""
        return 200.0 if self.is_noisy else 1e4

    @property
    def margin(self) -> float:
        """A difference between two evaluations that chance would seldom make."""
        return 2 * math.sqrt(2 * self.variance)

    @property
    def plain(self) -> float:
        """A rise that is worth having, and that chance would not make in many tries."""
        return 0.01 + 1.5 * self.margin


class _Probe(NamedTuple):
    offset: Array
    slopes: Array  # half the difference in each row's term between the two sides
    sure_bend: float  # twice the mean fall on the two sides, less what noise could make
    rise: float = 0.0  # how far the sides' mean is above the centre, as at a saddle
    is_idle: bool = False  # whether the terms hardly changed, however far it went


def _probe(terms: Terms, centre: Array, axis: Array, longest: Array, level: Level) -> _Probe:
    """Evaluate on both sides along an axis, as far out as changes the terms by `level.reach`."""
    reach, variance = level.reach, level.variance
    room = min(reach, 1) / float(np.max(np.abs(axis) / longest))
    stretch, too_short, too_long = min(reach, room), 0.0, math.inf
    found = None
    for _ in range(_MOST_ATTEMPTS):
        up, down = terms(centre + stretch * axis), terms(centre - stretch * axis)
        size = 8 * reach
        if math.isfinite(bend := 2 * level.height - up.sum() - down.sum()):
            sure_bend = max(abs(bend) - 3 * math.sqrt((2 + 4 / level.n_runs) * variance), 0)
            found = _Probe(stretch * axis, (up - down) / 2, sure_bend, sure_bend / 2 * (bend < 0))
            size = math.sqrt(max(found.slopes @ found.slopes - variance / 2, sure_bend))
        is_short = size < reach / 2.5
        if (size < 2.5 * reach and not is_short) or (is_short and stretch >= room):
            break
        too_short, too_long = (stretch, too_long) if is_short else (too_short, stretch)
        change = reach / max(size, math.sqrt(variance) / 4)
        stretch = min(stretch * min(max(change, 1e-3), 1e3), room)
        if too_long < 2 * too_short and found:
            break
        if not 1.3 * too_short < stretch < too_long / 1.3 and 0 < too_short < too_long < math.inf:
            stretch = math.sqrt(too_short * too_long)
    # With nothing but broken points around, stay close.
    found = found or _Probe(stretch * axis, np.zeros(1), reach**2)
    return found._replace(is_idle=is_short and too_long == math.inf)


class Survey(NamedTuple):
    """A peak with axes that fit its centre, the step that they suggest, and the function there."""

    peak: Peak
    step: Array  # in terms of the axes
    level: Level
    #: Moves in directions where the step may be far too short.
    detours: tuple[Array, ...] = ()
    #: The rows whose terms depend on the unknowns.
    n_rows: int = 0

    @property
    def gain(self) -> float:
        """What the step promises, beyond what noise alone would."""
        by_chance = len(self.step) * self.level.variance / self.level.reach**2
        return float(self.step @ self.step - by_chance) / 2

    @property
    def is_near_the_top(self) -> bool:
        """Whether the step is small. The true values lie p / 2 below the top, on average."""
        return self.gain < 1e-3 + max(len(self.step) / 4, 0.5) * min(5 * self.level.margin, 1)


def first_survey(terms: Terms, start: Array, is_bounded: Mask) -> Survey:
    """Probe along each coordinate, whatever its scale may be, and return axes."""
    guess = np.where(is_bounded, 1.0, np.where(start != 0, np.abs(start), 1.0))
    peak = Peak(start, np.diag(0.1 * guess), guess * np.where(is_bounded, _LONGEST_ON_LOGS, 1e20))
    if (level := Level.at(terms, start)).height == -math.inf:
        return Survey(peak, np.zeros(len(start)), level)
    probes = [_probe(terms, start, axis, peak.longest, level) for axis in peak.axes.T]
    for i in np.flatnonzero(~is_bounded):
        if probes[i].is_idle:
            peak.longest[i] = guess[i]
            probes[i] = _Probe(10 * peak.axes[i], np.zeros(1), 0.0)
        else:
            peak.longest[i] = probes[i].offset[i] / level.reach * level.most_inflation
    return _surveyed(peak, probes, level)


def survey(terms: Terms, peak: Peak, is_bounded: Mask) -> Survey:
    """Probe along each of the axes, and return better ones."""
    if (level := Level.at(terms, peak.centre)).height == -math.inf:
        return Survey(peak, np.zeros(len(peak.centre)), level)
    lone = peak.lone_errors
    is_kept = is_bounded | (lone > 0.5 * peak.longest)
    peak = peak._replace(longest=np.where(is_kept, peak.longest, level.most_inflation * lone))
    probes = [_probe(terms, peak.centre, axis, peak.longest, level) for axis in peak.axes.T]
    return _surveyed(peak, probes, level)


def _surveyed(peak: Peak, probes: list[_Probe], level: Level) -> Survey:
    slopes = np.array(np.broadcast_arrays(*(probe.slopes for probe in probes)))
    information = slopes @ slopes.T - level.variance / 2 * np.eye(len(probes))
    # Too few rows, or rows that all fit alike, leave their slopes blind to some curvature.
    bends = np.array([probe.sure_bend for probe in probes])
    information += np.diag(np.maximum(bends - 2 * information.diagonal().clip(0), 0))
    offsets = np.column_stack([probe.offset for probe in probes])
    least = max(0.2 * level.variance, 1e-6 * level.reach**2)
    peak, steps = peak.reshaped(offsets, information, slopes.T, least)
    # Where one row decides, its slope passes for curvature, however far from the top that is.
    leverages = (steps**2).sum(axis=1)
    lone = [k for k in np.argsort(-leverages)[:_MOST_DETOURS] if leverages[k] > 0.5]
    detours = [peak.axes @ steps[k] for k in lone]
    detours += [probe.offset for probe in probes if probe.rise > 0.1 * level.reach**2]
    # So do the slopes of few rows that are all far off. The probes' own bends know better.
    is_hidden = (bends > 0) & (bends < 0.1 * information.diagonal())
    if is_hidden.any():
        newton = slopes.sum(axis=1)[is_hidden] / bends[is_hidden]
        detours.append(offsets[:, is_hidden] @ newton / _STRETCH)
    peak = peak._replace(noise=math.sqrt(level.variance))
    return Survey(peak, steps.sum(axis=0), level, tuple(detours), int(slopes.any(axis=0).sum()))


def stepped(terms: Terms, found: Survey) -> tuple[Peak, float]:
    """Return the peak moved along the suggested step for as long as that pays, and the gain."""
    peak, level = found.peak, found.level
    move = peak.axes @ found.step
    move /= max(1, np.max(np.abs(move) / peak.longest))

    def gain(share: float) -> float:
        return float(terms(peak.centre + share * move).sum()) - level.height

    # Very far down, rounding would hide what one step gains.
    first = 1.0 if level.is_noisy else 1 + 4 * level.margin
    share, best = first, gain(first)
    is_poor = best < 0.5 * found.gain - level.margin
    for factor in (1 / _STRETCH, _STRETCH) if is_poor else (_STRETCH,):
        while 1e-6 < share < 1e30 and (
            (other := gain(factor * share)) > best + level.margin or best < -level.margin
        ):
            share, best = factor * share, other
        if share != first:
            break
    if best < -level.margin:
        return peak, 0.0
    return peak._replace(centre=peak.centre + share * move), best


def detoured(terms: Terms, found: Survey, peak: Peak, height: float) -> tuple[Peak, float]:
    """Return the peak moved along each of the detours for as long as that pays, and the gain."""
    top, margin = height, found.level.margin
    for move in found.detours:
        share, start = _STRETCH + margin, peak.centre
        while (other := float(terms(start + share * move).sum())) > top + margin + 1e-4:
            peak, top, share = peak._replace(centre=start + share * move), other, _STRETCH * share
    return peak, top - height
