"""Exact answers, written with NumPy and SciPy alone."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm


class Exact(NamedTuple):
    mean: np.ndarray  # (K, n)
    covariance: np.ndarray  # (K, n, n)
    log_likelihood: float

    @property
    def std(self):
        return np.sqrt(self.covariance.diagonal(axis1=1, axis2=2))


def error_in_sd(mean, exact):
    """The error of the mean in posterior sd, RMS over time and components."""
    return np.sqrt(np.mean(((mean - exact.mean) / exact.std) ** 2))


def spread_error(std, exact):
    return np.sqrt(np.mean((std / exact.std - 1) ** 2))


def log_likelihood_error(estimates, hindsight=1.0):
    """The Monte Carlo sd of an ensemble's log-likelihood, to first order in 1 / N.

    The initial draws add a variance of 1 / N. Weights add 1 / ess - 1 / N each time that they are
    spent, by a branching or at the end; under a rule without weights each birth and death adds
    1 / N². Branching at random adds as much again. Where later rows tell much about the present
    state, fewer trajectories count than ess says: `hindsight` is that factor, for each row.
    """
    size, events = estimates.n_alive, estimates.births + estimates.deaths
    if np.allclose(estimates.ess, size, rtol=1e-12) and np.ptp(size):
        added = hindsight * events / size**2.0
    else:
        added = (hindsight / estimates.ess - 1 / size)[np.append(events[1:] > 0, True)]
    return np.sqrt(1 / size[0] + 2 * added.sum())


def assert_close(estimates, exact, *, hindsight=1.0, step_error=0.0, at_most=0.5):
    """0.05 sd is five Monte Carlo errors of 10,000 independent draws.

    The log-likelihood gets five of its own, but an ensemble that collapses earns only `at_most`.
    """
    errors = error_in_sd(estimates.mean, exact), spread_error(estimates.std, exact)
    assert max(errors) < 0.05, errors
    gap = estimates.log_likelihood - exact.log_likelihood
    allowed = min(5 * np.hypot(log_likelihood_error(estimates, hindsight), step_error), at_most)
    assert abs(gap) < allowed, (gap, allowed)


def assert_same(estimates, exact, tolerance=1e-8):
    """Agreement that has no Monte Carlo error, in units of the exact standard deviations."""
    scale = exact.std[:, :, None] * exact.std[:, None]
    np.testing.assert_allclose((estimates.mean - exact.mean) / exact.std, 0, atol=tolerance)
    np.testing.assert_allclose((estimates.covariance - exact.covariance) / scale, 0, atol=tolerance)
    if exact.log_likelihood is not None:
        np.testing.assert_allclose(estimates.log_likelihood, exact.log_likelihood, rtol=tolerance)


def _at(coefficient, t):
    return np.atleast_2d(coefficient(t) if callable(coefficient) else coefficient).astype(float)


def moment_equations(slopes, diffusion, mean, covariance, start, end):
    """Integrate the mean and covariance of dX = A(t) X dt + σ(t) dW."""
    n = len(mean)
    if end == start:
        return mean, covariance

    if not (callable(slopes) or callable(diffusion)):
        # The same equations as one linear system in (vec P, 1).
        a, sigma, unit = _at(slopes, 0), _at(diffusion, 0), np.eye(n)
        system = np.zeros((n * n + 1, n * n + 1))
        system[:-1, :-1], system[:-1, -1] = (
            np.kron(a, unit) + np.kron(unit, a),
            (sigma @ sigma.T).ravel(),
        )
        packed = expm(system * (end - start)) @ np.append(covariance, 1)
        return expm(a * (end - start)) @ mean, packed[:-1].reshape(n, n)

    def change(t, packed):
        a, sigma, p = _at(slopes, t), _at(diffusion, t), packed[n:].reshape(n, n)
        return np.concatenate([a @ packed[:n], (a @ p + p @ a.T + sigma @ sigma.T).ravel()])

    packed = np.concatenate([mean, covariance.ravel()])
    packed = solve_ivp(change, (start, end), packed, "DOP853", rtol=1e-7, atol=1e-14).y[:, -1]
    return packed[:n], packed[n:].reshape(n, n)


def condition(mean, covariance, rows, noise_covariance, z):
    seen = ~np.isnan(z)
    if not seen.any():
        return mean, covariance, 0.0
    rows, z = rows[seen], z[seen]
    spread = rows @ covariance @ rows.T + noise_covariance[np.ix_(seen, seen)]
    gain = np.linalg.solve(spread, rows @ covariance).T
    miss = z - rows @ mean
    term = -0.5 * (miss @ np.linalg.solve(spread, miss) + np.linalg.slogdet(2 * np.pi * spread)[1])
    return mean + gain @ miss, covariance - gain @ spread @ gain.T, term


def _collect(results):
    means, covariances, terms = zip(*results, strict=True)
    return Exact(np.array(means), np.array(covariances), float(np.sum(terms)))


def _start(mean, covariance):
    return np.atleast_1d(mean).astype(float), np.atleast_2d(covariance).astype(float)


def sampled_kalman(slopes, diffusion, signal, noise, mean, covariance, times, z, start=None):
    mean, covariance = _start(mean, covariance)
    now, results = times[0] if start is None else start, []
    for t, row in zip(times, np.reshape(z, (len(times), -1)), strict=True):
        mean, covariance = moment_equations(slopes, diffusion, mean, covariance, now, t)
        factor = _at(noise, t)
        results.append(condition(mean, covariance, _at(signal, t), factor @ factor.T, row))
        (mean, covariance, _), now = results[-1], t
    return _collect(results)


def kalman_bucy(slopes, diffusion, signal, noise, mean, covariance, times, z, start=0.0):
    """The exact filter of the increments of Y, found by carrying Y along with the state."""
    mean, covariance = _start(mean, covariance)
    n, m = len(mean), len(_at(signal, start))

    def joint_slopes(t):
        return np.hstack([np.vstack([_at(slopes, t), _at(signal, t)]), np.zeros((n + m, m))])

    def joint_diffusion(t):
        sigma, zeta = _at(diffusion, t), _at(noise, t)
        return np.block(
            [[sigma, np.zeros((n, zeta.shape[1]))], [np.zeros((m, sigma.shape[1])), zeta]]
        )

    if not any(map(callable, (slopes, diffusion, signal, noise))):
        joint_slopes, joint_diffusion = joint_slopes(0), joint_diffusion(0)
    results = []
    for t, row in zip(times, np.reshape(z, (len(times), m)), strict=True):
        joint = np.pad(mean, (0, m)), np.pad(covariance, (0, m))
        joint = moment_equations(joint_slopes, joint_diffusion, *joint, start, t)
        average = np.eye(n + m)[n:] / (t - start)
        mean, covariance, term = condition(*joint, average, np.zeros((m, m)), row)
        mean, covariance, start = mean[:n], covariance[:n, :n], t
        results.append((mean, covariance, term))
    return _collect(results)


def euler_chain_kalman(slope, diffusion, signal, noise, mean, variance, h, z):
    """The exact filter of the papers' scalar chain: weigh at the start of a step, then move."""
    mean, covariance = _start(mean, variance)
    results = []
    for k, row in enumerate(np.reshape(z, (-1, 1))):
        mean, covariance, term = condition(
            mean, covariance, _at(signal, k * h), _at(noise, k * h) ** 2 / h, row
        )
        flow = 1 + _at(slope, k * h) * h
        mean, covariance = flow @ mean, flow**2 * covariance + _at(diffusion, k * h) ** 2 * h
        results.append((mean, covariance, term))
    return _collect(results)


def benes(noise, times, z):
    """dX = tanh X dt + dW from 0: the posterior is cosh(x) times that of Brownian motion."""
    brownian = kalman_bucy(0.0, 1.0, 1.0, noise, 0.0, 0.0, times, z)
    m, p = brownian.mean, brownian.covariance[:, 0]
    tilt = np.log(np.cosh(m[-1, 0])) + p[-1, 0] / 2 - times[-1] / 2
    variance = p + p**2 * (1 - np.tanh(m) ** 2)
    return Exact(m + p * np.tanh(m), variance[:, :, None], brownian.log_likelihood + tilt)


class Joint:
    """The joint normal law of a scalar linear model's states and measurements.

    dX = (slope X + force) dt + diffusion dW is seen as gain X + offset, with noise; all six are
    functions of t. The states are those at the `times` of the measurements, and at `others`.
    """

    def __init__(self, coefficients, mean, std, start, times, is_continuous, others=()):
        slope, force, diffusion, gain, offset, noise = coefficients

        def change(t, packed):
            """Of X and the sensor's integral Y: their slopes in the last X, means, covariance."""
            a, p = np.array([[slope(t), 0], [gain(t), 0]]), packed[4:].reshape(2, 2)
            spread = a @ p + p @ a.T + np.diag([diffusion(t), noise(t)]) ** 2
            return [*a @ packed[:2], *a @ packed[2:4] + [force(t), offset(t)], *spread.flat]

        # A variable is a row: its mean, then its loadings on independent standard normals.
        self.nodes = np.unique([start, *times, *others])
        unit = np.eye(2 * len(self.nodes) + len(times))
        x, y = [mean * unit[0] + std * unit[1]], [0 * unit[0]]
        for k, span in enumerate(pairwise(self.nodes), 1):
            end = solve_ivp(change, span, np.eye(8)[0], "DOP853", rtol=1e-9, atol=1e-12).y[:, -1]
            moved = np.outer(end[:2], x[-1]) + np.outer(end[2:4], unit[0])
            moved += np.linalg.cholesky(end[4:].reshape(2, 2)) @ unit[2 * k : 2 * k + 2]
            x.append(moved[0])
            y.append(y[-1] + moved[1])
        self._x, t = np.array(x), np.reshape(times, (-1, 1))
        if is_continuous:
            ends = np.append(start, times)
            self.z = np.diff(np.array(y)[self._places(ends)], axis=0) / np.diff(ends)[:, None]
        else:
            self.z = gain(t) * self.x(times) + offset(t) * unit[0] + noise(t) * unit[-len(t) :]

    def _places(self, times):
        places = np.abs(np.subtract.outer(times, self.nodes)).argmin(axis=-1)
        np.testing.assert_allclose(self.nodes[places], times, rtol=1e-12)
        return places

    def x(self, times):
        return self._x[self._places(times)]

    def draw(self, seed):
        """Return measurements that owe nothing to `Model.simulate`."""
        return self.z @ np.append(1, np.random.default_rng(seed).normal(size=self.z.shape[1] - 1))

    @staticmethod
    def whiten(variables, values):
        """Return what is new in each value, in sd; its loadings; and those sd."""
        root = np.linalg.cholesky(variables[:, 1:] @ variables[:, 1:].T)
        errors = np.linalg.solve(root, values - variables[:, 0])
        return errors, np.linalg.solve(root, variables[:, 1:]), root.diagonal()

    def given(self, z, times, last):
        """Return the state at each time, given the measurements up to its own `last` row."""
        errors, loadings, spreads = self.whiten(self.z, z)
        x = self.x(times)
        gains = x[:, 1:] @ loadings.T * (np.arange(len(z)) <= np.reshape(last, (-1, 1)))
        variance = np.sum(x[:, 1:] ** 2, axis=1) - np.sum(gains**2, axis=1)
        log_likelihood = np.sum(stats.norm.logpdf(errors) - np.log(spreads))
        return Exact((x[:, 0] + gains @ errors)[:, None], variance[:, None, None], log_likelihood)


class Grid:
    """A scalar model as a Markov chain on evenly spaced points."""

    def __init__(self, points, drift, diffusion, jump_rate=None, jump_density=None):
        self.points = points
        self.spacing = points[1] - points[0]
        spread = diffusion(points) ** 2 / (2 * self.spacing**2) * np.ones_like(points)
        lean = drift(points) / (2 * self.spacing)
        rates = np.diag((spread + lean)[:-1], 1) + np.diag((spread - lean)[1:], -1)
        if jump_rate is not None:
            here = points[:, None]
            rates += jump_rate(here) * jump_density(here, points - here) * self.spacing
        self.generator = rates - np.diag(rates.sum(axis=1))

    def transition(self, dt):
        return expm(self.generator * dt)

    def masses(self, distribution):
        masses = distribution.pdf(self.points)
        return masses / masses.sum()

    def sampled(self, initial, dt, likelihoods):
        """Return the masses at each row, and their summary. The first row is at the start."""
        transition = self.transition(dt)
        stages = [lambda p, w=w: p @ transition * w for w in likelihoods]
        return self._run(initial, [lambda p: p * likelihoods[0], *stages[1:]])

    def continuous(self, initial, dt, signal, noise, z):
        """Do the same for a continuous sensor, read at the middle of each short interval."""
        half = self.transition(dt / 2)
        likelihoods = stats.norm.pdf(np.reshape(z, (-1, 1)), signal(self.points), noise / dt**0.5)
        return self._run(initial, [lambda p, w=w: (p @ half * w) @ half for w in likelihoods])

    def _run(self, initial, stages):
        masses, history, log_likelihood = self.masses(initial), [], 0.0
        for stage in stages:
            masses = stage(masses)
            log_likelihood += np.log(masses.sum())
            masses = masses / masses.sum()
            history.append(masses)
        return np.array(history), self.summary(np.array(history), log_likelihood)

    def summary(self, masses, log_likelihood=0.0):
        mean = masses @ self.points
        variance = masses @ self.points**2 - mean**2
        return Exact(mean[:, None], variance[:, None, None], log_likelihood)


def assert_counts_follow(counts, law):
    values = np.arange(*law.ppf([1e-3, 1 - 1e-3]))
    below = (counts <= values + 0.5).mean(axis=0)
    assert np.abs(below - law.cdf(values)).max() < 2.3 / np.sqrt(len(counts))
