"""What can go wrong with the ensemble Kalman filter, beside its measurements."""

from __future__ import annotations

from ..data.row_descriptions import RowDescriptions, describe_rows
from ..estimator.health import Finding, measured_component
from ..exceptions import AncestryWarning, LostTrackWarning, ModelWarning


class LostTrack(Finding):
    """Rows at which a CUSUM gave an alarm. The severity is their number."""

    category = LostTrackWarning

    def message(self, describe_row: RowDescriptions) -> str:
        solver, which = self.source, "the measurement as a whole"
        if self.components[0] < solver.plan.n_measured:
            which = measured_component(solver.compiled, self.components[0])
        local, is_automatic = solver.corrector.localization, solver.corrector.factor is None
        cures = ["more trajectories"]
        if solver.size <= 2 * local.dimensions.max():
            cures.append("a localization" if local.reach is None else "a narrower localization")
        cures.append(
            "an inflation such as 1.05" if is_automatic else 'a higher inflation or "auto"'
        )
        if solver.compiled.n_states <= 10:
            cures.append("BranchingFilter")
        return (
            f"The ensemble Kalman filter had lost track by {describe_rows(self.rows, describe_row)}"
            f": {which} has kept missing its prediction by far more than the filter allows for, so "
            f"its mean and sd cannot be trusted. Try {', '.join(cures[:-1])}, or {cures[-1]}. If "
            "that fits no better, check `initial` and whether the model has too little noise."
        )


class UnstableSteps(Finding):
    """Rows whose steps were too long for the drift. The severity is the longest step."""

    category = ModelWarning

    def message(self, describe_row: RowDescriptions) -> str:
        rate = self.source.fastest_rate
        return (
            f"Steps of {self.severity:.3g} are unstable for this drift, whose fastest rate is "
            f"about {rate:.3g}, so the estimates are wrong. Lower max_step to {0.5 / rate:.1g} or "
            'less, or use "auto".'
        )


class Underdispersion(Finding):
    """Components that chance has narrowed. The severity is as in `underdispersion.py`."""

    category = AncestryWarning

    def message(self, describe_row: RowDescriptions) -> str:
        first, *others = self.components
        more = f" and {len(others)} more" * bool(others)
        return (
            f"The sd of {self.source.compiled.state_names[first]}{more} is too small, perhaps many "
            f"times over: chance correlations among {self.source.size:,} trajectories narrow it "
            "at every row, and too little noise renews it. Give it more noise, raise "
            "n_trajectories, or fit a constant as a parameter with MaximumLikelihood."
        )
