"""By hand in numba: fast-math loops over components, with NumPy's quickest generator."""

from functools import cache

import numba
import numpy as np

import problems
from problems import DECAY, DEPTH, JUMP_RATE, JUMP_STD, VOLATILITY_MEAN, VOLATILITY_RATE

jit = numba.njit(fastmath=True, error_model="numpy")


@jit
def well(x, h):
    for k in range(x.shape[1]):
        x[0, k] += DEPTH * h * (x[0, k] - x[0, k] ** 3)


@jit
def lorenz(x, h):
    xs, ys, zs = x[0], x[1], x[2]
    for k in range(len(xs)):
        a, b, c = xs[k], ys[k], zs[k]
        xs[k] = a + h * 10 * (b - a)
        ys[k] = b + h * (a * (28 - c) - b)
        zs[k] = c + h * (a * b - 8 / 3 * c)


@jit
def turn(x, h):
    for k in range(x.shape[1]):
        vx, vy, rate = x[1, k], x[3, k], x[6, k]
        x[0, k] += h * vx
        x[1, k] -= h * rate * vy
        x[2, k] += h * vy
        x[3, k] += h * rate * vx
        x[4, k] += h * x[5, k]


@jit
def reverting(x, h):
    for k in range(x.shape[1]):
        x[0, k] += h * VOLATILITY_RATE * (VOLATILITY_MEAN - x[0, k])


@jit
def decaying(x, h):
    for k in range(x.shape[1]):
        x[0, k] *= 1 - h * DECAY


@jit
def first_component(x, k, z, precision):
    return precision[0] * (x[0, k] - z[0]) ** 2


@jit
def radar(x, k, z, precision):
    flat = x[0, k] ** 2 + x[2, k] ** 2
    bearing = np.arctan2(x[2, k], x[0, k]) - z[1]
    return (
        precision[0] * (np.sqrt(flat + x[4, k] ** 2) - z[0]) ** 2
        + precision[1] * (bearing - 2 * np.pi * np.rint(bearing * (0.5 / np.pi))) ** 2
        + precision[2] * (np.arctan(x[4, k] / np.sqrt(flat)) - z[2]) ** 2
    )


@jit
def volatility(x, k, z, precision):
    return x[0, k] + z[0] ** 2 * np.exp(-x[0, k])


@jit
def resample(x, spare, weights, total, offset):
    size = len(weights)
    parents, position, parent = np.zeros(size + 1, np.int64), offset, 0
    for k in range(size - 1):
        position += weights[k] * (size / total)
        parents[min(int(position), size)] += 1
    for k in range(size):
        parent += parents[k]
        parents[k] = parent
    for i in range(len(x)):
        for k in range(size):
            spare[i, k] = x[i, parents[k]]


@jit
def moments(x, weights, total, mean, covariance):
    for i in range(len(x)):
        row, found = x[i], 0.0
        for k in range(len(weights)):
            found += weights[k] * row[k]
        mean[i] = found / total
        for j in range(i + 1):
            other, a, b, found = x[j], mean[i], mean[j], 0.0
            for k in range(len(weights)):
                found += weights[k] * (row[k] - a) * (other[k] - b)
            covariance[i, j] = covariance[j, i] = found / total


@cache
def compiled(name):
    advance, misfit = {
        "double well": (well, first_component),
        "Lorenz-63": (lorenz, first_component),
        "radar": (turn, radar),
        "volatility": (reverting, volatility),
        "jumps": (decaying, first_component),
    }[name]
    h, steps, has_jumps = *problems.PROBLEMS[name][:2], name == "jumps"

    @jit
    def run_all(x, z, sigma, precision, rng):
        n, size = x.shape
        spare, log_weights, weights = np.empty_like(x), np.zeros(size), np.ones(size)
        means, covariances = np.empty((len(z), n)), np.empty((len(z), n, n))
        total, squares, peak, score = float(size), float(size), 0.0, 0.0
        for row in range(len(z)):
            if total * total < 0.5 * size * squares:
                resample(x, spare, weights, total, rng.random())
                x, spare, total, peak = spare, x, float(size), 0.0
                log_weights[:] = 0.0
            for _ in range(steps if row else 0):
                advance(x, h)
                for i in range(n):
                    scale, component = sigma[i] * np.sqrt(h), x[i]
                    for k in range(size if scale else 0):
                        component[k] += scale * rng.standard_normal()
                for _ in range(rng.poisson(JUMP_RATE * h * size) if has_jumps else 0):
                    x[0, int(rng.random() * size)] += JUMP_STD * rng.standard_normal()
            measured, old_peak, before = z[row], peak, total
            for k in range(size):
                log_weights[k] -= old_peak + 0.5 * misfit(x, k, measured, precision)
            peak, total, squares = -1e300, 0.0, 0.0
            for k in range(size):
                peak = max(peak, log_weights[k])
            for k in range(size):
                weights[k] = np.exp(log_weights[k] - peak)
                total += weights[k]
                squares += weights[k] ** 2
            score += peak + np.log(total / before)
            moments(x, weights, total, means[row], covariances[row])
        return means, covariances, score

    return run_all


def run(name, z, size, seed):
    problem, rng = problems.PROBLEMS[name], np.random.Generator(np.random.SFC64(seed))
    mean, std = np.array([problem.mean, problem.std])[:, :, None]
    x, noise = mean + std * rng.standard_normal((len(mean), size)), np.array(problem.noise or [1.0])
    means, covariances, score = compiled(name)(x, z, np.array(problem.sigma), noise**-2, rng)
    score -= len(z) * np.sum(np.log(noise) + problems.LOG_ROOT_TWO_PI)
    return means, np.sqrt(covariances.diagonal(axis1=1, axis2=2)), score
