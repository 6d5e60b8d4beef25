"""Effective samples a second for stochastic volatility on GBP/USD, against `particles`' PMMH.

The data are the daily returns of 1997 to 1999 that `particles` ships. Both samplers have the same
model and priors, and one core. `PosteriorSampler` has its defaults, and its time includes the
search for a start and the warm-up. The peer is spared both: it starts at the posterior mean, and
walks in unbounded coordinates with the posterior's own covariance.
"""

import time

import numpy as np
from scipy import special, stats

import branchfilter as bf
from branchfilter.tools.parameters.posterior.diagnostics import effective_samples
from workers import Worker

PRIORS = {"mu": stats.norm(0, 2), "rho": stats.beta(9, 1), "sigma": stats.gamma(2, scale=0.5)}
#: Steps, particles, and whether the model is written in plain NumPy. SQMC's steps take far longer.
PEERS = {
    "plain NumPy, 500 particles": (2000, 500, True),
    "plain NumPy, 200 particles": (1500, 200, True),
    "its own `StochVol`, 400 particles": (400, 400, False),
}
MODEL = bf.DiscreteModel(
    lambda x, rng, mu, rho, sigma: mu + rho * (x - mu) + sigma * rng.standard_normal(),
    lambda mu, rho, sigma: stats.norm(mu, sigma / np.sqrt(1 - rho**2)),
    bf.LikelihoodSensor(lambda x, z: stats.norm.logpdf(z, 0, np.exp(x / 2))),
    params={"mu": 0.0, "rho": 0.9, "sigma": 0.5},
)


def report(label, seconds, draws, ours=None):
    """Print a row for draws, (chains, draws, 3), and return the worst parameter's rate."""
    worth = effective_samples(draws).min()
    rate, means = worth / seconds, ", ".join(f"{each:.2f}" for each in draws.mean(axis=(0, 1)))
    ratio = f"{ours / rate:.0f}" if ours else ""
    print(f"| {label} | {means} | {seconds:.0f} | {worth:.0f} | {rate:.2f} | {ratio} |", flush=True)
    return rate


def main():
    peer = Worker("particles")
    returns = np.array(peer.call("exchange_rate", "", np.zeros(0))[1])

    started = time.process_time()
    online = bf.BranchingFilter(MODEL, n_threads=1)
    samples = bf.PosteriorSampler(online, PRIORS, random_state=0).fit(returns).samples_
    seconds, draws = time.process_time() - started, np.dstack(list(samples.values()))
    print("| Sampler | Means of μ, ρ, σ | CPU s | Effective samples | A second | Ratio |")
    print("|---" * 6 + "|")
    ours = report("`PosteriorSampler`", seconds, draws)

    mu, rho, sigma = draws.reshape(-1, 3).T
    free = np.array([mu, special.logit(rho), np.log(sigma)])
    hints = free.mean(axis=1).tolist(), np.cov(free).tolist()
    for label, (steps, size, is_plain) in PEERS.items():
        peer.call("pmmh", "", returns, size, 2, *hints, is_plain)  # Numba compiles its resampling
        seconds, chain = peer.call("pmmh", "", returns, size, steps, *hints, is_plain)[1]
        report(f"`particles`, {label}", seconds, np.array([chain]), ours)


if __name__ == "__main__":
    main()
