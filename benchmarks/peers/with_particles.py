"""The `particles` package (Chopin), through its Feynman–Kac interface, which is its quickest."""

import numpy as np
import particles
from particles.collectors import Moments
from scipy.special import ndtri

from problems import JUMP_RATE, JUMP_STD, PROBLEMS, drift, log_likelihood


class Chain(particles.FeynmanKac):
    """One benchmark model. The package wants states as (M,) or (M, n)."""

    def __init__(self, name, z, seed):
        super().__init__(T=len(z))
        self.name, self.z, self.problem = name, z, PROBLEMS[name]
        self.rng = np.random.Generator(np.random.SFC64(seed))
        self.du = len(self.problem.mean)

    def M0(self, N):
        """Draw the first states."""
        return self._start(self.rng.standard_normal((N, self.du)))

    def Gamma0(self, u):
        """Make the first states from uniforms, for SQMC."""
        return self._start(ndtri(u).reshape(len(u), -1))

    def M(self, t, xp):
        """Move to the next measurement."""
        return self._moved(xp, lambda: self.rng.standard_normal(len(xp)))

    def Gamma(self, t, xp, u):
        """Take one step of a scalar model by uniforms, for SQMC."""
        return self._moved(xp, lambda: ndtri(u))

    def logG(self, t, xp, x):
        """Score the measurement."""
        return log_likelihood(self.name, x.reshape(len(x), -1).T, self.z[t])

    def _start(self, normals):
        return np.squeeze(self.problem.mean + normals * self.problem.std)

    def _moved(self, states, draw):
        x, h = list(states.reshape(len(states), -1).T), self.problem.h
        for _ in range(self.problem.steps):
            parts = zip(x, drift(self.name, x), self.problem.sigma, strict=True)
            x = [a + h * f + s * h**0.5 * draw() if s else a + h * f for a, f, s in parts]
        if self.name == "jumps":
            lanes = self.rng.integers(
                len(states), size=self.rng.poisson(JUMP_RATE * h * len(states))
            )
            np.add.at(x[0], lanes, JUMP_STD * self.rng.standard_normal(len(lanes)))
        return x[0] if self.du == 1 else np.column_stack(x)


def run(name, z, size, seed, qmc=False):
    np.random.seed(seed)  # noqa: NPY002 - the package resamples with the global generator
    smc = particles.SMC(Chain(name, z, seed), N=size, qmc=qmc, collect=[Moments()])
    smc.run()
    means, variances = (
        [np.ravel(row[key]) for row in smc.summaries.moments] for key in ("mean", "var")
    )
    return np.array(means), np.sqrt(variances), smc.logLt
