"""The rules that decide which trajectories die and which branch."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, TypeAlias

from .._checks import is_number, memory_limit, one_of, positive_integer, positive_number
from .._engine.tapes import RuleOptions
from ..compiler.compiled_model import CompiledModel
from ..model.component import Component, Unset

_HALF = Unset(0.5)


class WeightedBranching(Component):
    """Carry a weight per trajectory, and resample only when the weights have spread.

    This is the usual particle filter, with systematic resampling: a trajectory of normalised
    weight w gets floor(M w) or ceil(M w) offspring, and the population stays at M. It works with
    any sensor, and its error does not grow as the time step shrinks.

    Parameters
    ----------
    threshold : float from 0 to 1
        Resample when the effective sample size falls below this share of the population. If it
        is left out, ``sampling="auto"`` may choose quasi sampling, which resamples at every row.
    jitter : bool
        Whether to spread the offspring by a normal kernel that keeps the ensemble's mean and
        covariance. Components with no noise, such as unknown constants, need that to survive
        many resamplings. It smooths the posterior a little, towards a normal one. Discrete
        components, such as regimes and counts, are left as they are.
    """

    def __init__(self, threshold: float = _HALF, *, jitter: bool = False) -> None:
        self.threshold = threshold
        self.jitter = jitter


class GridBranching(Component):
    """Decide each trajectory's offspring by one uniform test α at each measurement.

    Trajectories carry no weights, and their number varies. The error is about twice the
    weighted rule's, and grows as the time between measurements shrinks.

    Parameters
    ----------
    rule : {"exact", "linear"}
        ``"exact"`` gives floor(exp(λh) + α) offspring, and works with any sensor. ``"linear"``
        is the papers' test α ≤ |λ|h. It drops a term of order h at each step, and so **tends to
        the wrong posterior however small h is**: on a plain linear model the variance is a quarter
        too small. It warns when |λ|h passes 1.
    center : bool
        Whether to subtract from λ what keeps the population level. That leaves the posterior as
        it is, and is booked in the log-likelihood. Without it the population follows the
        unnormalised mass, which overflows at once for a signal far from zero.
    population : (float, float) or None
        The range of the population, as multiples of ``n_trajectories``. Below it trajectories
        are duplicated and above it thinned at random, without bias. None lets it run free.
    """

    def __init__(
        self,
        rule: str = "exact",
        center: bool = True,
        population: tuple[float, float] | None = (0.5, 2.0),
    ) -> None:
        self.rule = rule
        self.center = center
        self.population = population


class ThinningBranching(Component):
    """Let each trajectory die or split at times of its own, by the maximal-section method.

    Candidate times come at a rate λ* ≥ |λ|, and each is an event with probability |λ|/λ*. A new
    branch may branch again within the step. It needs a `ContinuousSensor`. Since the measurement
    is held over its interval, the result is off by a term of the order of that interval.

    Parameters
    ----------
    bound : float or "auto"
        The papers' constant λ*, or one that follows the ensemble. Times at which |λ| is found
        above it are counted in ``Estimates.n_exceeded``, and draw a `RateBoundWarning`.
    max_events : int, optional
        The most candidates a trajectory has in a step; the rest are dropped. 1 is the papers'
        simpler variant, which under-uses the data unless λ* h is small.
    center, population
        As for `GridBranching`.
    """

    def __init__(
        self,
        bound: float | str = "auto",
        max_events: int | None = None,
        center: bool = True,
        population: tuple[float, float] | None = (0.5, 2.0),
    ) -> None:
        self.bound = bound
        self.max_events = max_events
        self.center = center
        self.population = population


Rule: TypeAlias = WeightedBranching | GridBranching | ThinningBranching
_BY_NAME = {"weighted": WeightedBranching, "grid": GridBranching, "thinning": ThinningBranching}


def rule_options(method: Any, compiled: CompiledModel, size: int) -> RuleOptions:
    """Return the checked options of an estimator's `method`, for an ensemble of `size`."""
    if not isinstance(method, Rule):
        method = _BY_NAME[one_of(method, "method, unless it is a rule object,", _BY_NAME)]()
    if isinstance(method, WeightedBranching):
        if not (is_number(method.threshold) and 0 <= method.threshold <= 1):
            raise ValueError(f"threshold must be a number from 0 to 1; got {method.threshold!r}.")
        if method.jitter not in (True, False):
            raise ValueError(f"jitter must be True or False; got {method.jitter!r}.")
        return RuleOptions(threshold=method.threshold, jitters=bool(method.jitter), usual_size=size)

    if method.center not in (True, False):
        raise ValueError(f"center must be True or False; got {method.center!r}.")
    is_thinning = isinstance(method, ThinningBranching)
    if (is_thinning or not method.center) and not compiled.sensor.covers_interval:
        raise ValueError(
            f"{'Thinning' if is_thinning else 'center=False'} needs a ContinuousSensor, whose "
            'measurements give a rate λ. For this sensor use method="weighted" or "grid".'
        )
    fits_in_memory = int(memory_limit() / (8 * (6 * compiled.n_states + 20)))
    population = _population_range(method.population)
    largest = max(1000 * size, 10**6, 4 * size * population[1] if method.population else 0)
    options = RuleOptions(
        center=bool(method.center),
        population=population,
        usual_size=size,
        largest_size=int(min(largest, fits_in_memory)),
    )
    if isinstance(method, GridBranching):
        is_linear = one_of(method.rule, "rule", ("exact", "linear")) == "linear"
        return replace(options, name="grid", is_linear=is_linear)
    options = replace(options, name="thinning")
    if method.bound != "auto":
        options = replace(
            options, rate_bound=positive_number(method.bound, 'bound, unless it is "auto",')
        )
    if method.max_events is not None:
        options = replace(options, max_events=positive_integer(method.max_events, "max_events"))
    return options


def _population_range(population: Any) -> tuple[float, float]:
    if population is None:
        return 0.0, math.inf
    is_pair = isinstance(population, tuple | list) and len(population) == 2
    if not (
        is_pair and all(map(is_number, population)) and 0 <= population[0] <= 1 <= population[1]
    ):
        raise ValueError(
            "population must be None or (low, high), multiples of n_trajectories with "
            f"0 <= low <= 1 <= high; got {population!r}."
        )
    return float(population[0]), float(population[1])
