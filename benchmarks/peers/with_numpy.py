"""By hand in NumPy: in place, with its quickest generator and a linear-time resampler."""

import numpy as np

from problems import DEPTH, JUMP_RATE, JUMP_STD, PROBLEMS, drift, log_likelihood


class Filter:
    """A bare filter that takes one measurement at a time."""

    def __init__(self, name, size, seed):
        self.name, self.problem, self.size = name, PROBLEMS[name], size
        self.rng = np.random.Generator(np.random.SFC64(seed))
        mean, std = np.array([self.problem.mean, self.problem.std])[:, :, None]
        self.x = mean + std * self.rng.standard_normal((len(mean), size))
        self.log_weights, self.weights, self.work = np.zeros(size), np.ones(size), np.empty(size)
        self.total, self.score, self.has_started = size, 0.0, False

    def move(self):
        """Take one Euler step."""
        x, work, h = self.x, self.work, self.problem.h
        if self.name == "double well":
            np.multiply(x[0], x[0], out=work)
            work *= -DEPTH * h
            work += 1 + DEPTH * h
            x[0] *= work
        else:
            for component, change in zip(x, [h * f for f in drift(self.name, x)], strict=True):
                if not isinstance(change, float):
                    component += change
        for component, sigma in zip(x, self.problem.sigma, strict=True):
            if sigma:
                self.rng.standard_normal(out=work)
                work *= sigma * h**0.5
                component += work
        if self.name == "jumps":  # all the ensemble's jumps at once, dealt out at random
            count = self.rng.poisson(JUMP_RATE * h * self.size)
            lanes = self.rng.integers(self.size, size=count)
            np.add.at(x[0], lanes, JUMP_STD * self.rng.standard_normal(count))

    def take(self, z):
        """Return the mean and the covariance after a measurement."""
        weights, size = self.weights, self.size
        if self.total**2 < 0.5 * size * (weights @ weights):
            born = np.cumsum(weights) * (size / self.total) + self.rng.random()
            parents = np.cumsum(np.bincount(born[:-1].astype(np.intp), minlength=size)[:size])
            self.x = self.x.take(parents, axis=1)
            self.log_weights[:], self.total = 0.0, size
        for _ in range(self.problem.steps if self.has_started else 0):
            self.move()
        self.has_started = True
        self.log_weights += log_likelihood(self.name, self.x, z)
        peak = self.log_weights.max()
        self.log_weights -= peak
        np.exp(self.log_weights, out=weights)
        before, self.total = self.total, weights.sum()
        self.score += peak + np.log(self.total / before)
        mean = self.x @ weights / self.total
        spread = self.x - mean[:, None]
        return mean, (spread * weights) @ spread.T / self.total


def run(name, z, size, seed):
    online = Filter(name, size, seed)
    means, covariances = map(np.array, zip(*map(online.take, z), strict=True))
    return means, np.sqrt(covariances.diagonal(axis1=1, axis2=2)), online.score
