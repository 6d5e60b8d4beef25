"""Warnings about an ensemble: it collapsed, it lost its ancestors, or its rule fell behind."""

from __future__ import annotations

from operator import itemgetter
from typing import Any

import numpy as np

from .._checks import Array, abridged
from .._engine.layout import Statistic
from .._engine.tapes import RuleOptions
from ..compiler.compiled_model import CompiledModel
from ..data.row_descriptions import RowDescriber, describe_rows
from ..exceptions import AncestryWarning, CollapseWarning, Notice, RateBoundWarning
from ..model.sensors import LikelihoodSensor, SampledSensor
from ..results.health import LONG_RUN, few_ancestors, fewest_ancestors, is_lost

#: Below this log-likelihood, rounding hides the differences between trajectories.
_BEYOND_PRECISION = -1e12
#: From so many components on, both of the state and measured, weights collapse as a rule.
_MANY = 10
_watched = itemgetter(
    *(Statistic.EXCEEDED, Statistic.WEIGHED_ESS, Statistic.N_ANCESTORS, Statistic.RUN_LENGTH),
    Statistic.LOG_LIKELIHOOD,
)


def is_jitter_a_cure(compiled: CompiledModel, options: RuleOptions) -> bool:
    """Return whether jitter is off, and some component gets no noise of its own."""
    return not options.jitters and bool(compiled.transition.noiseless_components())


def ensemble_notices(
    compiled: CompiledModel,
    options: RuleOptions,
    rows: Array,
    statistics: Array,
    describe_row: RowDescriber,
) -> list[Notice]:
    """Return a warning for each kind of trouble in the rows of one call."""
    size = options.usual_size
    fewest = fewest_ancestors(size)
    if len(statistics) == 1:  # an online call, where whole-array operations would take longest
        exceeded, weighed, n_ancestors, run_length, term = _watched(statistics[0].tolist())
        is_thin = min(weighed, n_ancestors) < fewest or run_length >= LONG_RUN
        if not (exceeded or is_thin or term < _BEYOND_PRECISION):
            return []
    notices: list[Notice] = []
    is_beyond = statistics[:, Statistic.LOG_LIKELIHOOD] < _BEYOND_PRECISION
    ess = np.where(is_beyond, 1.0, statistics[:, Statistic.WEIGHED_ESS])
    if len(collapsed := np.flatnonzero(ess < fewest)):
        z = rows[collapsed[0], -compiled.sensor.size :]
        message = (
            f"The ensemble collapsed at {describe_rows(collapsed, describe_row)}: the measurement "
            f"{abridged(z)} left an effective {ess[collapsed[0]]:.3g} of {size:,} trajectories, so "
            f"estimates from there on are unreliable. {_cure_for_collapse(compiled)}"
        )
        message += ' Try proposal="prior" too.' * (options.proposal == "guided")
        notices.append((CollapseWarning, message + _many_dimensions(compiled)))
    ancestors = statistics[:, Statistic.N_ANCESTORS]
    lost = _unexplained(
        is_lost(ancestors, size, statistics[:, Statistic.RUN_LENGTH]),
        ess < fewest,
        ancestors < few_ancestors(size),
    )
    if len(lost):
        message = (
            f"The estimate at {describe_rows(lost, describe_row)} rests on as few as "
            f"{ancestors[lost].min():.3g} effective ancestors of {size:,} trajectories, so it may "
            f"be far off and too narrow. {_cure(compiled, options)}"
        )
        notices.append((AncestryWarning, message))
    if (exceeded := statistics[:, Statistic.EXCEEDED]).any():
        what, cure = "the bound", 'Use bound="auto", or a higher number.'
        if options.is_linear:
            what, cure = "1 / h", 'Use rule="exact".'
        elif not options.rate_bound:
            cure = 'A few times do little harm; else give a number, or use method="weighted".'
        message = (
            f"The event rate |λ| exceeded {what} {exceeded.sum():,.0f} times, first at "
            f"{describe_row(int((exceeded > 0).argmax()))}, so the data were under-used. {cure}"
        )
        notices.append((RateBoundWarning, message))
    return notices


def _cure_for_collapse(compiled: CompiledModel) -> str:
    """Return the advice on a collapse, in terms of the arguments that this sensor has."""
    sensor = compiled.model.sensor
    takes_df = isinstance(sensor, SampledSensor) and sensor.df is None
    check = "that log_density is not too sharp" if isinstance(sensor, LikelihoodSensor) else "noise"
    return (
        f"If it is an outlier, replace it by NaN{' or give the sensor a df' * takes_df}. "
        f"Otherwise raise n_trajectories, or check {check}."
    )


def _many_dimensions(compiled: CompiledModel) -> str:
    """Return the advice for a model that is too large for weights, if another estimator fits."""
    sensor, n = compiled.sensor, compiled.n_states
    is_refused = sensor.other_noise or sensor.is_singular or compiled.transition.other_draws
    if is_refused or min(n, sensor.size) < _MANY:
        return ""
    return (
        f" With {n:,} components and {sensor.size:,} measured ones, no ensemble may be large "
        "enough to be weighed: use EnsembleKalmanFilter, which shifts its trajectories instead."
    )


def _unexplained(has_lost: Any, is_collapsed: Any, has_few: Any) -> Any:
    """Return the lost rows, but for those that follow a collapse, which has its own warning."""
    places = np.arange(len(has_lost))
    last_sound = np.maximum.accumulate(np.where(has_few | is_collapsed, -1, places))
    last_collapse = np.maximum.accumulate(np.where(is_collapsed, places, -1))
    return np.flatnonzero(has_lost & (last_collapse <= last_sound))


def _cure(compiled: CompiledModel, options: RuleOptions) -> str:
    cause = (
        "Resampling has used them up faster than noise renews them, as happens after unlikely "
        "measurements, or a shift that the model does not allow."
    )
    if not is_jitter_a_cure(compiled, options):
        return f"{cause} Raise n_trajectories, or check the diffusion."
    names = [compiled.state_names[i] for i in compiled.transition.noiseless_components()]
    listed = ", ".join(map(str, names[:4])) + (" and others" if len(names) > 4 else "")
    return (
        f"{cause} No noise acts directly on {listed}: use method=WeightedBranching(jitter=True), "
        "or raise n_trajectories."
    )
