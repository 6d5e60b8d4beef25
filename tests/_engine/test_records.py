"""Extra rows go wherever their trajectory goes, and tapes may update them."""

import pickle

import numpy as np
import pytest
from scipy import stats

import branchfilter as bf
from branchfilter._engine.layout import Column, RecordLayout
from branchfilter.compiler.plan import EnsemblePlan
from branchfilter.data.timeline import blank_rows

pytestmark = pytest.mark.filterwarnings("ignore::branchfilter.BranchFilterWarning")
TIMES = np.array([0.1, 0.2, 0.5, 0.6, 1.6, 1.7, 1.8, 1.9])
Z = np.array([0.5, 0.9, np.nan, 0.2, 1.1, 0.7, 0.4, 0.8])


class Carrying(EnsemblePlan):
    """Each trajectory carries its first x[1], the time it has moved for, and a sum of scores."""

    kind = None  # of the tapes that are being built

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.record = RecordLayout(2, 3)

    def initial_extra(self, states):
        return np.stack([states[1], 0 * states[1], 0 * states[1]])

    def building(self, kind, build, *arguments):
        before, self.kind = self.kind, kind
        tapes, self.kind = build(*arguments), before
        return tapes

    def _trial(self, measured):
        return self.building("state only", super()._trial, measured)

    def _jumps(self, *arguments):
        return self.building(self.kind == "state only" and "state only", super()._jumps, *arguments)

    def motion(self, measured):
        return self.building("step", super().motion, measured)

    def guided(self, is_initial):
        return self.building("step", super().guided, is_initial)

    def start_effect(self, kind):
        return self.building("step", super().start_effect, kind)  # whose h is zero

    def program(self, at, outputs, rows, more_shared=(), inexact=()):
        if (
            self.kind == "state only" or len(outputs) == 8
        ):  # eight are the guided proposal's matrices
            return super().program(at, outputs, rows, more_shared, inexact)
        first, age, total = extra = self.compiled.graph.leaves("extra", 3)
        if self.kind == "step" and len(outputs) > 1:
            h = rows[3] if rows[2:] and rows[2].detail[0] == "own time" else self.compiled.h
            outputs = [*outputs[:2], first, age + h, total, *outputs[2:]]
        if self.kind == "score":
            outputs = [*outputs, first, age, self.updated(total, outputs[0])]
        return super().program(at, outputs, [*rows[:2], *extra, *rows[2:]], more_shared, inexact)


class Summing(Carrying):
    def log_likelihood(self):
        return self.building("score", super().log_likelihood)

    def updated(self, total, score):
        return total + score


class Overflowing(Summing):
    def updated(self, total, score):
        return score / total


class Unguided(Carrying):
    def guided(self, is_initial):
        return self.building("state only", EnsemblePlan.guided, self, is_initial)


@pytest.fixture
def use(monkeypatch):
    return lambda plan: monkeypatch.setattr("branchfilter.branching.filter.EnsemblePlan", plan)


def model(sensor=None, **parts):
    """Return a model whose x[1] is a constant."""
    sensor = sensor or bf.SampledSensor(lambda x: x[0] + x[1], 0.4)
    drift, initial = lambda x: [x[0] - x[0] ** 3, 0.0], [stats.norm(), stats.norm()]
    return bf.Model(drift, np.array([[0.7], [0.0]]), initial, sensor, t0=0.0, **parts)


def estimator(model, **settings):
    defaults = {"n_trajectories": 6000, "proposal": "prior", "random_state": 0, "n_threads": 1}
    return bf.BranchingFilter(model, **defaults | settings)


def extra_rows(online, path):
    online.save_state(path / "state.npz")
    with np.load(path / "state.npz") as arrays:
        return arrays.get("extra_rows")


INTEGRATING = bf.ContinuousSensor(lambda x: x[0] + x[1], 0.4)
JUMPS = bf.Jumps(2.0, lambda normal: [0.3 * normal[0], 0.0])
EVENTS = bf.Events([0.55], lambda x: [x[0] + 0.5, x[1]])
CASES = {
    "systematic": (model(), {"sampling": "random"}),
    "SQMC": (model(), {"sampling": "quasi"}),
    "many batches": (model(INTEGRATING), {"max_step": 0.01}),
    "jumps and events": (model(jumps=JUMPS, events=EVENTS), {}),
    "guided": (model(), {"proposal": "guided"}),
    "grid": (model(INTEGRATING), {"method": bf.GridBranching(population=(0.99, 1.01))}),
    "growth": (model(INTEGRATING), {"method": bf.GridBranching(center=False, population=None)}),
    "thinning": (model(INTEGRATING, jumps=JUMPS), {"method": "thinning"}),
}


@pytest.mark.parametrize("case", CASES)
def test_extra_rows_follow_their_trajectories_and_change_nothing(case, use, tmp_path):
    model, settings = CASES[case]
    plain = estimator(model, **settings).fit(Z, t=TIMES)
    assert extra_rows(plain, tmp_path) is None
    use(Carrying)
    for n_threads in (1, 2):
        online = estimator(model, n_threads=n_threads, **settings).fit(Z[:4], t=TIMES[:4])
        online.save_state(tmp_path / "half.npz")
        online = estimator(model, n_threads=n_threads, **settings).load_state(tmp_path / "half.npz")
        first, age, _ = extra_rows(online.partial_fit(Z[4:], t=TIMES[4:]), tmp_path)
        assert len(np.unique(first)) < 0.9 * len(first)  # so there was branching
        np.testing.assert_array_equal(first, online.ensemble_[:, 1])
        np.testing.assert_allclose(age, TIMES[-1], rtol=1e-12)
        np.testing.assert_allclose(online.ensemble_, plain.ensemble_, atol=1e-9)
        np.testing.assert_allclose(online.predicted_, plain.predicted_, atol=1e-9)


@pytest.mark.parametrize("n_threads", [1, 2])
@pytest.mark.parametrize("settings", [{"sampling": "random"}, {}, {"method": "grid"}], ids=str)
def test_a_tape_updates_them_as_it_weighs(settings, n_threads, use, tmp_path):
    use(Summing)
    online = estimator(model(bf.SampledSensor(lambda x: x[1], 0.4)), n_threads=n_threads)
    online.set_params(**settings).fit(Z, t=TIMES)
    exact = np.nansum(stats.norm.logpdf(Z, online.ensemble_[:, 1:], 0.4), axis=1)
    np.testing.assert_allclose(extra_rows(online, tmp_path)[2], exact, atol=1e-9)


def test_the_dead_keep_their_rows_and_the_living_need_finite_ones(use, tmp_path):
    use(Summing)
    sensor = bf.LikelihoodSensor(lambda z, x: np.where(x[1] > z, -1.0, -np.inf))
    online = estimator(model(sensor)).fit([0.0], t=[1.0])
    np.testing.assert_array_equal(extra_rows(online, tmp_path)[2], -1.0 * (online.weights_ > 0))

    use(Overflowing)
    with pytest.raises(ValueError, match="overflowed"):
        estimator(model()).fit(Z, t=TIMES)


def test_jitter_leaves_them_alone_and_the_lineage_names_their_parents(use):
    use(Carrying)
    online = estimator(model(), method=bf.WeightedBranching(1.0, jitter=True)).fit([0.5], t=[1.0])
    fit = online._fitted()
    row = blank_rows(fit.origin.solver.compiled, 1)
    row[0, [Column.START, Column.LENGTH, Column.END]] = 1, 1, 2
    fit.origin.solver.plan.has_density = True  # for the trail
    lineage = fit.origin.solver.advance_with_links(fit.state, row, str, False)[2]
    before, after = fit.state.ensemble, lineage.after.ensemble
    np.testing.assert_array_equal(after.extra[0], before.states[lineage.parents, 1])
    assert (after.extra[0] != after.states[:, 1]).all()
    np.testing.assert_array_equal(lineage.trail[-1], after.states.T)


def test_a_pickled_posterior_shows_only_the_state(use):
    use(Carrying)
    posterior = estimator(model()).fit(Z, t=TIMES).posterior_
    assert pickle.loads(pickle.dumps(posterior)).quantile(0.5).shape == (2,)


def test_what_cannot_carry_them_refuses(use, tmp_path):
    estimator(model()).fit(Z, t=TIMES).save_state(tmp_path / "plain.npz")
    use(Unguided)
    with pytest.raises(ValueError, match="number of extra rows"):
        estimator(model()).load_state(tmp_path / "plain.npz")
    with pytest.raises(ValueError, match="cannot carry"):
        estimator(model(), proposal="guided").fit(Z, t=TIMES)
    use(Summing)
    with pytest.raises(ValueError, match="Thinning never weighs"):
        estimator(model(INTEGRATING), method="thinning").fit(Z, t=TIMES)
