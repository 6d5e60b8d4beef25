"""Checks of an ensemble: it collapsed, it lost its ancestors, or its rule fell behind."""

from __future__ import annotations

from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np

from .._checks import Array, abridged
from .._engine.layout import Statistic
from ..compiler.compiled_model import CompiledModel
from ..data.row_descriptions import RowDescriptions, describe_rows, describe_time
from ..estimator.health import Finding
from ..exceptions import AncestryWarning, CollapseWarning, RateBoundWarning
from ..model.sensors import LikelihoodSensor, SampledSensor
from ..results.thresholds import (
    BEYOND_PRECISION,
    LONG_RUN,
    MANY_COMPONENTS,
    few_ancestors,
    fewest_ancestors,
    is_lost,
)

_checked = itemgetter(
    *(Statistic.EXCEEDED, Statistic.WEIGHED_ESS, Statistic.N_ANCESTORS, Statistic.RUN_LENGTH),
    Statistic.LOG_LIKELIHOOD,
)


def check_ensemble(solver: Any, statistics: Array) -> list[Finding]:
    """Return any `Collapse`, `FewAncestors` and `ExceededBound` in the rows of one call."""
    size = solver.size
    fewest = fewest_ancestors(size)
    if len(statistics) == 1:  # an online call, where whole-array operations would take longest
        exceeded, weighed, n_ancestors, run_length, term = _checked(statistics[0].tolist())
        is_thin = min(weighed, n_ancestors) < fewest or run_length >= LONG_RUN
        if not (exceeded or is_thin or term < BEYOND_PRECISION):
            return []
    found: list[Finding] = []
    exceeded, weighed, ancestors, run_lengths, terms = _checked(statistics.T)
    ess = np.where(terms < BEYOND_PRECISION, 1.0, weighed)
    if len(collapsed := np.flatnonzero(is_collapsed := ess < fewest)):
        found.append(Collapse(solver, collapsed, ess[collapsed[0]]))
    # Rows that have not been sound since a collapse belong to that finding.
    places, is_unsound = np.arange(len(ess)), is_collapsed | (ancestors < few_ancestors(size))
    last_sound = np.maximum.accumulate(np.where(is_unsound, -1, places))
    is_new = np.maximum.accumulate(np.where(is_collapsed, places, -1)) <= last_sound
    if len(lost := np.flatnonzero(is_lost(ancestors, size, run_lengths) & is_new)):
        found.append(FewAncestors(solver, lost, ancestors[lost].min()))
    if exceeded.any():
        found.append(ExceededBound(solver, np.flatnonzero(exceeded), exceeded.sum()))
    return found


def is_jitter_a_cure(solver: Any) -> bool:
    """Return whether jitter is off, and some component gets no noise of its own."""
    return not solver.options.jitters and bool(solver.compiled.transition.noiseless_components())


class Collapse(Finding):
    """Rows that left few trajectories any weight. The severity is the first's effective size."""

    category = CollapseWarning

    def message(self, describe_row: RowDescriptions) -> str:
        solver, sensor = self.source, self.source.compiled.model.sensor
        takes_df = isinstance(sensor, SampledSensor) and sensor.df is None
        is_own = isinstance(sensor, LikelihoodSensor)
        suspect = "that log_density is not too sharp" if is_own else "noise"
        return (
            f"The ensemble collapsed at {describe_rows(self.rows, describe_row)}: the measurement "
            f"{abridged(self.measurement(describe_row))} left an effective {self.severity:.3g} of "
            f"{solver.size:,} trajectories, so estimates from there on are unreliable. If it is an "
            f"outlier, replace it by NaN{' or give the sensor a df' * takes_df}. Otherwise raise "
            f"n_trajectories, or check {suspect}."
            + ' Try proposal="prior" too.' * (solver.options.proposal == "guided")
            + _on_many_dimensions(solver.compiled)
        )


def _on_many_dimensions(compiled: CompiledModel) -> str:
    """Return the advice for a model that is too large for weights, if another estimator fits."""
    sensor, n = compiled.sensor, compiled.n_states
    is_refused = sensor.other_noise or sensor.is_singular or compiled.transition.other_draws
    if is_refused or min(n, sensor.size) < MANY_COMPONENTS:
        return ""
    return (
        f" With {n:,} components and {sensor.size:,} measured ones, no ensemble may be large "
        "enough to be weighed: use EnsembleKalmanFilter, which shifts its trajectories instead."
    )


class FewAncestors(Finding):
    """Rows that rest on few ancestors. The severity is their least effective number."""

    category = AncestryWarning

    def message(self, describe_row: RowDescriptions) -> str:
        compiled, cure = self.source.compiled, "Raise n_trajectories, or check the diffusion."
        if is_jitter_a_cure(self.source):
            names = [compiled.state_names[i] for i in compiled.transition.noiseless_components()]
            cure = (
                f"No noise acts directly on {', '.join(map(str, names[:4]))}"
                f"{' and others' * (len(names) > 4)}: use method=WeightedBranching(jitter=True), "
                "or raise n_trajectories."
            )
        return (
            f"The estimate at {describe_rows(self.rows, describe_row)} rests on as few as "
            f"{self.severity:.3g} effective ancestors of {self.source.size:,} trajectories, so it "
            "may be far off and too narrow. Resampling has used them up faster than noise renews "
            "them, as happens after unlikely measurements, or a shift that the model does not "
            f"allow. {cure}"
        )


@dataclass(frozen=True)
class FewSmoothedAncestors(Finding):
    """A smoother's estimate, at `time`, that rests on few. The severity is their number."""

    category = AncestryWarning
    time: float = 0.0

    def message(self, describe_row: RowDescriptions) -> str:
        solver, cure = self.source.solver, "Use a shorter lag"
        if self.source.takes_whole_interval:
            has_density = solver.plan.has_density
            cure = "These steps have no density to sample backwards by. " * (not has_density)
            cure += "Give a lag"
        return (
            f"The smoothed estimate at {describe_time(self.time, describe_row.calendar)} rests on "
            f"an effective {self.severity:.3g} distinct ancestors of {solver.size:,} trajectories, "
            f"so it is noisy and too narrow. {cure}, or raise n_trajectories."
        )


class ExceededBound(Finding):
    """Rows at which |λ| passed what the rule can follow. The severity is how often it did."""

    category = RateBoundWarning

    def message(self, describe_row: RowDescriptions) -> str:
        what, cure = "the bound", 'Use bound="auto", or a higher number.'
        if self.source.options.is_linear:
            what, cure = "1 / h", 'Use rule="exact".'
        elif not self.source.options.rate_bound:
            cure = 'A few times do little harm; else give a number, or use method="weighted".'
        return (
            f"The event rate |λ| exceeded {what} {self.severity:,.0f} times, first at "
            f"{describe_row(int(self.rows[0]))}, so the data were under-used. {cure}"
        )
