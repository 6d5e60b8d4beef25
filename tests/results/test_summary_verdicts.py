"""What summary says about outliers, many components and lost ensembles."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import branchfilter as bf
from branchfilter.results.thresholds import fewest_ancestors
from models import relaxing

pytestmark = pytest.mark.filterwarnings("ignore::branchfilter.BranchFilterWarning")


def said(estimates):
    return " ".join(estimates.summary().split())


def level(sensor=None, initial=None):
    sensor = sensor or bf.SampledSensor(lambda x: x, 1.0)
    return bf.Model(0.0, 0.1, initial or stats.norm(0, 1), sensor)


def readings(seed, count=200):
    rng = np.random.default_rng(seed)
    return rng.normal(rng.normal(0, 0.1, count).cumsum())


def ensemble(model, seed):
    return bf.BranchingFilter(model, dt=1, n_trajectories=2000, random_state=seed)


@pytest.mark.parametrize("kind", ["kalman", "ensemble", "likelihood"])
def test_outlying_rows_are_named(kind, seed):
    by_density = bf.LikelihoodSensor(lambda x, z: -((z - x) ** 2) / 2)
    model, z = level(by_density if kind == "likelihood" else None), readings(seed)
    online = bf.KalmanFilter(model, dt=1) if kind == "kalman" else ensemble(model, seed)
    assert "rules out" not in said(online.estimate(z))
    z[[40, 90, 170]] += [12, -15, 12]
    text = said(online.estimate(z))
    assert "does not fit the data: it all but rules out what was measured at rows 40, 90" in text
    assert "90 and 170. Replace" in text
    assert "initial" not in text


def test_a_prior_that_is_far_off_is_blamed_and_the_noise_is_not(seed):
    text = said(bf.KalmanFilter(level(), dt=1).estimate(readings(seed, 400) + 600))
    assert "at rows 0 to" in text
    assert "move or widen `initial`" in text
    assert "noise" not in text


def test_right_models_with_wild_likelihoods_have_no_outliers(seed):
    rng, z = np.random.default_rng(seed), readings(seed)
    vague = bf.KalmanFilter(level(initial=stats.norm(2.5e6, 1e6)), dt=1)
    assert "rules out" not in said(vague.estimate(z))
    wild = relaxing(drift=0, diffusion=0, initial=0.0, sensor=bf.SampledSensor(0.0, 1.0, df=1))
    assert "rules out" not in said(ensemble(wild, seed).estimate(rng.standard_cauchy(200)))
    # A row that lacks a component has a likelihood in other units.
    sensor = bf.SampledSensor([0.0, 0.0], [1.0, 1e-30])
    z = rng.normal(0, [1, 1e-30], (200, 2))
    z[::20, 1] = np.nan
    assert "rules out" not in said(bf.KalmanFilter(level(sensor), dt=1).estimate(z))


def test_forty_components_are_summed_up_by_name(seed):
    sensor = bf.SampledSensor(np.zeros(40), 1.0, names=[f"gauge{j}" for j in range(40)])
    online = bf.KalmanFilter(level(sensor), dt=1)
    z = np.random.default_rng(seed).normal(size=(100, 40))
    assert "The model fits" in said(online.estimate(z))
    z[:, 2:] *= 2
    text = said(online.estimate(z))
    assert "of gauge2, gauge3, gauge4, gauge5 and 34 more are" in text
    assert "too low" in text
    assert len(text) < 600


def test_a_lost_ensemble_is_blamed_and_the_model_is_not(seed):
    sound = ensemble(level(), seed).estimate(readings(seed))
    assert "large enough" in said(sound)
    is_late = np.arange(200) >= 120
    lost = replace(
        sound,
        n_ancestors=np.where(is_late, 0.9 * fewest_ancestors(2000), sound.n_ancestors),
        pit=np.where(np.arange(200)[:, None] > 120, 0.99, sound.pit),
    )
    text = said(lost)
    assert "lost at rows 120 to 199" in text
    assert "Raise n_trajectories, or check the model for a shift" in text
    assert not any(words in text for words in ("large enough", "fits", "not fit", "jitter"))
    assert "WeightedBranching(jitter=True)" in said(replace(lost, _is_jitter_a_cure=True))
    assert "biased" in said(replace(lost, n_ancestors=sound.n_ancestors))

    np.testing.assert_array_equal(lost.to_frame()["n_ancestors"], lost.n_ancestors)
    drawn = {line.get_label(): line.get_ydata() for line in lost.plot_health()[0].lines}
    np.testing.assert_array_equal(drawn["ancestors"], lost.n_ancestors)
    older = replace(sound, n_ancestors=None)
    assert "large enough" in said(older)
    assert "n_ancestors" not in older.to_frame()
    older.plot_health()
    plt.close("all")
