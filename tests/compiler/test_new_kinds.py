"""A new kind of transition or of sensor needs no change elsewhere; see docs/development.md."""

import numpy as np
import pytest
from scipy import stats

import branchfilter as bf
import references
from branchfilter.compiler.binding.coefficient import Coefficient
from branchfilter.compiler.sensors.base import CompiledSensor, compile_sensor
from branchfilter.compiler.transitions.base import NormalStepper, Transition, compile_transition
from branchfilter.model.sensors import Sensor
from branchfilter.tape.graph import apply


class Map(bf.Model):
    """At each row the state becomes drift(x) plus normal noise of sd `diffusion`."""


class MapTransition(Transition, NormalStepper):
    def __init__(self, model, scope):
        self.coefficients, self.sd = [Coefficient("drift", model.drift, scope)], model.diffusion

    def stepper(self, scheme):
        return self

    normal_stepper = stepper

    def normal_step(self, at):
        return at.vector("drift", self.coefficients[0].expressions, at.x, at.t), [[self.sd]]


class LaplaceSensor(Sensor):
    def __init__(self, signal):
        self.signal, self.names = signal, None


class LaplaceNoise(CompiledSensor):
    def __init__(self, sensor, scope):
        super().__init__(sensor, scope, 1)
        self.coefficients = [Coefficient("signal", sensor.signal, scope)]

    def signal(self, at, reading):
        return at.vector("signal", self.coefficients[0].expressions, reading.x, reading.t)

    def log_likelihood(self, at, reading):
        return -apply("absolute", self.z[0] - self.signal(at, reading)[0]) - np.log(2)

    def simulate(self, path):
        return path.rng.laplace(path.evaluate(self.signal(path.at, path.reading)).T)


compile_transition.register(Map, MapTransition)
compile_sensor.register(LaplaceSensor, LaplaceNoise)


def test_a_new_transition_is_filtered_and_smoothed(seed):
    # These are the exact steps of dX = -X / 2 dt + dW, one unit of time apart.
    decay, sd = np.exp(-0.5), np.sqrt(1 - np.exp(-1))
    sensor = bf.SampledSensor(lambda x: x, 1.0)
    model = Map(lambda x: decay * x, sd, stats.norm(1, 1), sensor)
    run = model.simulate(20, dt=1.0, random_state=seed)
    exact = references.sampled_kalman(-0.5, 1, 1, 1, 1, 1, run.time, run.measurements)
    for proposal in ("prior", "guided"):
        online = bf.BranchingFilter(model, dt=1.0, proposal=proposal, random_state=seed)
        references.assert_close(online.estimate(run.measurements), exact)
    same = bf.Model(lambda x: -x / 2, 1.0, stats.norm(1, 1), sensor)
    wanted = bf.KalmanSmoother(same, dt=1.0).estimate(run.measurements)
    smoothed = bf.BranchingSmoother(model, dt=1.0, random_state=seed).estimate(run.measurements)
    assert references.error_in_sd(smoothed.mean, wanted) < 0.05
    with pytest.raises(ValueError, match="cannot treat this kind of model"):
        bf.KalmanFilter().fit(model)


def test_a_new_sensor_is_scored_and_simulated(seed):
    model = bf.Model(1.0, 0.0, 0.0, LaplaceSensor(lambda x: 2 * x))
    run = model.simulate(500, dt=1.0, random_state=seed)
    noise = run.measurements[:, 0] - 2 * run.time
    assert stats.kstest(noise, "laplace").pvalue > 1e-4
    score = bf.BranchingFilter(model, dt=1.0, n_trajectories=4).score(run.measurements)
    assert score == pytest.approx(stats.laplace.logpdf(noise).sum())
    with pytest.raises(ValueError, match="cannot treat a LaplaceSensor"):
        bf.KalmanFilter().fit(model)
