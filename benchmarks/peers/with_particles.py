"""The `particles` package (Chopin), through its Feynman–Kac interface, which is its quickest."""

import time

import numpy as np
import particles
from particles import datasets, distributions, mcmc, state_space_models
from particles.collectors import Moments
from scipy.special import expit, ndtri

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


class Volatility(particles.FeynmanKac):
    """The bootstrap filter of the package's `StochVol` in plain NumPy, which is far quicker."""

    def __init__(self, ssm, data):
        super().__init__(T=len(data))
        self.squares = data**2
        self.mu, self.rho, self.sigma = float(ssm.mu), float(ssm.rho), float(ssm.sigma)
        self.rng = np.random.Generator(np.random.SFC64(np.random.randint(2**31)))  # noqa: NPY002

    def M0(self, N):
        """Draw the first states."""
        return self.rng.normal(self.mu, self.sigma / np.sqrt(1 - self.rho**2), N)

    def M(self, t, xp):
        """Move to the next day."""
        return self.rho * xp + self.rng.normal((1 - self.rho) * self.mu, self.sigma, len(xp))

    def logG(self, t, xp, x):
        """Score the day's return, but for a constant."""
        return -0.5 * (x + self.squares[t] * np.exp(-x))


def exchange_rate(name, z):
    return datasets.GBP_vs_USD_9798().data


def pmmh(name, z, size, n_steps, start, covariance, is_plain):
    """Return the CPU seconds and the chain, which walks in (mu, logit rho, log sigma)."""
    np.random.seed(0)  # noqa: NPY002
    prior = distributions.StructDist(
        {
            "a": distributions.Normal(0.0, 2.0),
            "b": distributions.LogitD(distributions.Beta(9.0, 1.0)),
            "c": distributions.LogD(distributions.Gamma(2.0, 2.0)),
        }
    )
    chain = mcmc.PMMH(
        niter=n_steps,
        ssm_cls=lambda a, b, c: state_space_models.StochVol(mu=a, rho=expit(b), sigma=np.exp(c)),
        fk_cls=Volatility if is_plain else state_space_models.Bootstrap,
        prior=prior,
        data=z,
        Nx=size,
        theta0=np.array([tuple(start)], dtype=prior.dtype),
        adaptive=False,
        rw_cov=2.38**2 / 3 * np.array(covariance),
    )
    started = time.process_time()
    chain.run()
    a, b, c = (chain.chain.theta[key] for key in "abc")
    return time.process_time() - started, np.column_stack([a, expit(b), np.exp(c)])
