"""The Kalman filter on uneven times, and the smoothers, against filterpy and statsmodels.

Run it through scripts/benchmark. Each figure is a ratio of the quickest of several turns, and our
times include binding the model.
"""

import tracemalloc
from typing import NamedTuple

import numpy as np
from filterpy import kalman
from scipy import linalg, stats
from statsmodels.tsa.statespace import kalman_smoother
from threadpoolctl import threadpool_limits

import branchfilter as bf
from timing import quickest

ROWS, FILTERPY_ROWS = 100_000, 4_000


class Linear(NamedTuple):
    """dx = A x dt + diag(sigma) dW from a standard normal; every other component is read."""

    slopes: np.ndarray
    sigma: np.ndarray

    @property
    def signal(self):
        """The rows of the identity that are read, each with noise of sd 1."""
        return np.eye(len(self.sigma))[::2]

    def model(self):
        """Return the model for our estimators."""
        sensor = bf.SampledSensor(lambda x: x[::2], 1.0)
        return bf.Model(lambda x: self.slopes @ x, self.sigma, stats.norm(0 * self.sigma), sensor)

    def steps(self, h):
        """Return F and Q for all steps at once: in closed form, or else by A's eigenvectors."""
        a, q, h = self.slopes, np.diag(self.sigma**2), h[:, None, None]
        if not (a @ a).any():
            added = q * h + (a @ q + q @ a.T) * h**2 / 2 + a @ q @ a.T * h**3 / 3
            return np.eye(len(a)) + a * h, added
        rates, vectors = np.linalg.eig(a)
        flows = ((vectors * np.exp(rates * h)) @ np.linalg.inv(vectors)).real.copy()
        steady = linalg.solve_continuous_lyapunov(a, -q)
        return flows, steady - flows @ steady @ flows.mT


def dense(n):
    coupling = 0.3 * np.random.default_rng(0).normal(size=(n, n)) / n**0.5
    return Linear(coupling - np.eye(n), np.ones(n))


CASES = {
    "local level": Linear(np.zeros((1, 1)), np.ones(1)),
    "constant velocity, 4 states": Linear(np.diag([1.0, 0, 1], 1), np.array([0, 0.5, 0, 0.5])),
    "dense, 4 states": dense(4),
}


def require_same(theirs, ours, peer):
    if not np.allclose(theirs, ours, rtol=1e-7, atol=1e-7):
        raise SystemExit(f"{peer} and branchfilter disagree.")


def readings(case, n_rows):
    return np.random.default_rng(1).normal(size=(n_rows, len(case.signal)))


def filtering(name, case):
    model, z = case.model(), readings(case, ROWS)
    uneven = np.cumsum(np.random.default_rng(2).exponential(size=ROWS))

    def theirs():
        peer, times = kalman.KalmanFilter(*case.signal.T.shape), uneven[:FILTERPY_ROWS]
        peer.x, peer.H = np.zeros(len(case.sigma)), case.signal
        flows, added = case.steps(np.diff(times, prepend=times[0]))
        return peer.batch_filter(z[:FILTERPY_ROWS], Fs=flows, Qs=added)

    def ours(times):
        return bf.KalmanFilter(model).estimate(z, t=times)

    wanted, found = theirs(), ours(uneven)
    require_same(wanted[0], found.mean[:FILTERPY_ROWS], "filterpy")
    require_same(wanted[1], found.covariance[:FILTERPY_ROWS], "filterpy")
    seconds = quickest(lambda: ours(np.arange(float(ROWS))), lambda: ours(uneven), theirs)
    even, own, peer = seconds * 1e6 / [ROWS, ROWS, FILTERPY_ROWS]
    print(f"| {name} | {even:.2f} | {own:.2f} | {peer:.1f} | {own / even:.2f} | {peer / own:.1f} |")


def memory_over_result(run):
    tracemalloc.start()
    result = run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / sum(each.nbytes for each in vars(result).values() if hasattr(each, "nbytes"))


def smoothing(name, case):
    model, z, n = case.model(), readings(case, ROWS), len(case.sigma)
    (flow,), (added,) = case.steps(np.ones(1))

    def theirs():
        # Only the states and their covariances, which is quicker than its default.
        wanted = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV
        peer = kalman_smoother.KalmanSmoother(z.shape[1], n, smoother_output=wanted)
        peer.bind(z)
        peer["design"], peer["obs_cov"] = case.signal, np.eye(z.shape[1])
        peer["transition"], peer["selection"], peer["state_cov"] = flow, np.eye(n), added
        peer.initialize_known(np.zeros(n), np.eye(n))
        return peer.smooth()

    def ours(rows=z, **settings):
        return bf.KalmanSmoother(model, dt=1.0, **settings).estimate(rows)

    wanted, found = theirs(), ours()
    require_same(wanted.smoothed_state.T, found.mean, "statsmodels")
    require_same(wanted.smoothed_state_cov.T, found.covariance, "statsmodels")
    require_same(wanted.smoothed_state.T[-11:], ours(lag=10.0).mean[-11:], "statsmodels")
    peer, own, lag = quickest(theirs, ours, lambda: ours(lag=10.0)) * 1e6 / ROWS
    more = readings(case, 10 * ROWS)
    (longer,) = quickest(lambda: ours(more), turns=1) * 1e6 / ROWS
    memory = " and ".join(f"{memory_over_result(lambda r=r: ours(r)):.1f}" for r in (z, more))
    print(
        f"| {name} | {own:.2f} | {peer:.2f} | {peer / own:.1f} | {lag / own:.1f} | "
        f"{longer / own:.1f} | {memory} |"
    )


def table(measure, *columns):
    print("| Model |", " | ".join(columns), "|\n" + "|---" * (1 + len(columns)) + "|")
    for name, case in CASES.items():
        measure(name, case)


if __name__ == "__main__":
    with threadpool_limits(1):
        print(f"`KalmanFilter`, in µs a row, on {ROWS:,} rows:\n")
        table(filtering, "Even", "Uneven", "filterpy", "Uneven / even", "filterpy / uneven")
        print(f"\n`KalmanSmoother`, in µs a row, on {ROWS:,} rows:\n")
        table(
            smoothing,
            *("Ours", "statsmodels", "statsmodels / ours", "Lag of 10 / ours"),
            *("10 times the rows / ours", "Peak memory / result, at both sizes"),
        )
