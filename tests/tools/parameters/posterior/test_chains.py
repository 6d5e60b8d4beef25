"""One Metropolis–Hastings kernel, with no warm-up to hide its faults, against a known density."""

import numpy as np
import pytest
from scipy import stats

from branchfilter.tools.parallel import Jobs
from branchfilter.tools.parameters.posterior.chains import Chains, Kernel
from branchfilter.tools.parameters.posterior.mixture import Mixture
from branchfilter.tools.parameters.posterior.priors import Priors
from branchfilter.tools.parameters.posterior.target import Target

#: A prior N(0, 1) and one measurement 2 with variance 1 give this posterior.
EXACT = stats.norm(1, 0.5**0.5)
N_CHAINS, N_STEPS = 60, 100


class NoisyLikelihood:
    """That measurement's likelihood, times log-normal noise with a mean of 1."""

    def __init__(self, noise):
        self.noise, self.seeds = noise, []

    def score(self, point, seed, size):
        self.seeds.append(seed)
        error = self.noise * np.random.default_rng(seed).normal() - self.noise**2 / 2
        return -((point[0] - 2) ** 2) / 2 + error


def run(share, noise, seed):
    """Return the steps of chains that start in the posterior, with a mixture that fits it badly."""
    rng = np.random.default_rng(seed)
    target = Target(NoisyLikelihood(noise), Priors({"a": stats.norm()}, {"a": 0.0}), None)
    chains = Chains(target, EXACT.rvs((N_CHAINS, 1), random_state=rng), rng, Jobs())
    mixture = Mixture(np.ones(1), np.zeros((1, 1)), np.full((1, 1, 1), 0.8))
    chains.run(Kernel(mixture, share, 1.5), N_STEPS, "")
    assert len(set(target.surface.seeds)) == N_CHAINS * (1 + N_STEPS)  # each run is a fresh one
    return chains.steps


def assert_mean(values, wanted):
    """Each row of values is from a chain of its own."""
    means = values.mean(axis=1)
    assert abs(means.mean() - wanted) < 4 * stats.sem(means)


@pytest.mark.parametrize(("share", "noise"), [(1.0, 0.0), (0.5, 0.0), (0.7, 0.8)])
def test_the_kernel_leaves_the_posterior_unchanged(share, noise, seed):
    points = run(share, noise, seed)["point"][..., 0]
    assert_mean(points, EXACT.mean())
    assert_mean((points - EXACT.mean()) ** 2, EXACT.var())


@pytest.mark.slow
def test_independence_proposals_are_accepted_at_the_exact_rate(seed):
    """The rate from x is the mean of min(1, w(y) / w(x)) over proposals y, where w is p / q."""
    steps, proposal = run(0.5, 0.0, seed), stats.t(4.5, 0, 0.8)
    points = steps["point"][..., 0]
    np.testing.assert_allclose(
        steps["log_density"], stats.norm.logpdf(points) - (points - 2) ** 2 / 2
    )

    def weight(x):
        return EXACT.pdf(x) / proposal.pdf(x)

    proposed = weight(proposal.ppf((np.arange(400) + 0.5) / 400))
    rates = np.minimum(1, proposed / weight(points[:, :-1, None])).mean(axis=2)
    surplus = (steps["is_accepted"][:, 1:] - rates) * steps["is_independent"][:, 1:]
    assert_mean(surplus, 0)
    # If q at the chain's point went stale, the next rate would err by the last step's change in q.
    changes = np.diff(proposal.logpdf(points[:, :-1]), axis=1)
    for kind in (steps["is_independent"], ~steps["is_independent"]):
        assert_mean(surplus[:, 1:] * changes * kind[:, 1:-1], 0)
