"""R-hat and the effective sample size, against ArviZ and against theory."""

import warnings

import numpy as np
import pytest
from scipy import signal

from branchfilter.tools.parameters.posterior.diagnostics import effective_samples, r_hat

with warnings.catch_warnings(action="ignore"):  # it announces its next release
    import arviz


def autoregression(correlation, length):
    noise = np.random.default_rng(0).standard_normal((4, length + 200, 1))
    return signal.lfilter([1], [1, -correlation], noise, axis=1)[:, 200:]


@pytest.mark.parametrize(("shift", "factor"), [(0, 1), (1, 1), (0, 3)])
def test_r_hat_is_arvizs(shift, factor):
    draws = autoregression(0.5, 500)
    draws[0] = shift + factor * draws[0]
    assert r_hat(draws)[0] == pytest.approx(float(arviz.rhat(draws[..., 0])), rel=1e-9)
    assert (r_hat(draws)[0] > 1.05) == ((shift, factor) != (0, 1))


@pytest.mark.parametrize("correlation", [0.0, 0.5, 0.9])
def test_the_effective_size_of_an_autoregression(correlation):
    draws = autoregression(correlation, 20_000)
    time = (1 + correlation) / (1 - correlation)
    # Sokal (1997): a sum over M lags has a relative variance of 2 (2 M + 1) / N. M is some 3 times.
    error = np.sqrt(2 * (6 * time + 1) / draws.size)
    assert effective_samples(np.exp(draws))[0] == pytest.approx(draws.size / time, rel=4 * error)


def test_chains_that_never_move_do_not_pass_as_sound():
    assert r_hat(np.ones((4, 100, 1)))[0] == np.inf
    assert effective_samples(np.ones((4, 100, 1)))[0] < 10
