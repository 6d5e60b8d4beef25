"""Online latency, binding, the Kalman filter against filterpy, and memory.

Run it through scripts/benchmark. Each figure is a ratio of the quickest of several turns.
"""

import tracemalloc

import numpy as np
from filterpy import kalman
from filterpy.common import Q_continuous_white_noise
from threadpoolctl import threadpool_limits

import branchfilter as bf
from peers import with_numpy
from peers.with_branchfilter import make, model_of, simulate, stepping
from problems import PROBLEMS, drift
from timing import quickest
from workers import Worker


def report(what, theirs, ours, unit, scale):
    times = " | ".join(f"{seconds * scale:.4g} {unit}" for seconds in (theirs, ours))
    print(f"| {what} | {times} | {theirs / ours:.1f} |")


def online_step():
    z = simulate("double well", 2000)
    bare, ours = with_numpy.Filter("double well", 1000, 0), make("double well", 1000, 0).fit(z[:1])
    seconds = quickest(
        lambda: [bare.take(row) for row in z],
        lambda: [ours.partial_fit(row).mean_ for row in z],
        turns=9,
    )
    report(
        "`partial_fit` and `mean_` at 1,000 trajectories, against a NumPy step",
        *seconds,
        "µs",
        1e6 / len(z),
    )


def binding():
    z, jax, model = simulate("double well", 100), Worker("jax"), model_of("double well")
    compiling = min(jax.call("compile_seconds", "double well", z, 10_000)[1] for _ in range(3))
    (ours,) = quickest(lambda: bf.BranchingFilter(dt=0.01).fit(model).partial_fit(z[0]), turns=9)
    report("binding again and a first row, against JAX's compiling", compiling, ours, "ms", 1e3)


def require_same(theirs, ours):
    if not np.allclose(theirs, ours, rtol=1e-6, atol=1e-6):
        raise SystemExit("filterpy and KalmanFilter disagree.")


def linear_kalman():
    model = bf.catalog.constant_velocity()
    z = model.simulate(10_000, dt=1.0, random_state=0).measurements

    def theirs():
        peer = kalman.KalmanFilter(4, 2)
        peer.x, peer.F, peer.H = np.zeros(4), np.kron(np.eye(2), [[1, 1], [0, 1]]), np.eye(4)[::2]
        peer.Q = Q_continuous_white_noise(2, 1.0, 0.25, block_size=2)
        return peer.batch_filter(z, update_first=True)[0]

    def ours():
        return bf.KalmanFilter(model, dt=1.0).estimate(z).mean

    require_same(theirs(), ours())
    report(
        "a row of a 4-D linear model, against filterpy",
        *quickest(theirs, ours, turns=3),
        "µs",
        1e6 / len(z),
    )


def radar(x):
    ground = np.hypot(x[0], x[2])
    return np.array([np.hypot(ground, x[4]), np.arctan2(x[2], x[0]), np.arctan2(x[4], ground)])


def radar_slopes(x):
    flat, slopes = x[0] ** 2 + x[2] ** 2, np.zeros((3, 7))
    whole, ground = flat + x[4] ** 2, flat**0.5
    slopes[0, :5:2] = x[:5:2] / whole**0.5
    slopes[1, 0], slopes[1, 2] = -x[2] / flat, x[0] / flat
    slopes[2, :5:2] = -x[0] * x[4] / ground / whole, -x[2] * x[4] / ground / whole, ground / whole
    return slopes


def wrapped_difference(a, b):
    difference = a - b
    difference[1] = (difference[1] + np.pi) % (2 * np.pi) - np.pi
    return difference


def extended_kalman():
    # Short steps, since an Euler chain that turns spirals outwards over thousands of long ones.
    problem, h = PROBLEMS["radar"], 0.05
    settings = stepping("radar") | {"dt": h, "max_step": h}
    z = model_of("radar").simulate(5000, random_state=0, **settings).measurements

    def theirs():
        peer, means = kalman.ExtendedKalmanFilter(7, 3), []
        peer.x, peer.P = np.array(problem.mean), np.diag(np.square(problem.std))
        peer.Q, peer.R = h * np.diag(np.square(problem.sigma)), np.diag(np.square(problem.noise))
        peer.F[0, 1] = peer.F[2, 3] = peer.F[4, 5] = h
        for row in z:
            peer.update(row, radar_slopes, radar, residual=wrapped_difference)
            means.append(x := peer.x)
            peer.F[1, 3], peer.F[3, 1] = -h * x[6], h * x[6]
            peer.F[1, 6], peer.F[3, 6] = -h * x[3], h * x[1]
            peer.predict()
            peer.x = x + h * np.array(drift("radar", x))
        return means

    def ours():
        return bf.KalmanFilter(model_of("radar"), **settings).estimate(z).mean

    require_same(theirs(), ours())
    report(
        "a row of the radar, against filterpy's extended filter",
        *quickest(theirs, ours, turns=3),
        "µs",
        1e6 / len(z),
    )


def rules():
    model, size = bf.catalog.double_well(), 100_000
    z = model.simulate(200, dt=0.01, random_state=0).measurements
    filters = [
        make("double well", size, 0, method=method, start="fitted").fit(model)
        for method in ("weighted", "grid", "thinning")
    ]
    weighted, grid, thinning = quickest(
        *(lambda each=each: each.estimate(z) for each in filters), turns=3
    )
    print(
        f"\nAt {size:,} trajectories the grid rule takes {grid / weighted:.1f} times the weighted"
    )
    print(f"rule's time, and thinning {thinning / weighted:.1f} times.")


def memory():
    size = 500_000
    print("\n| Model | Sampling | 8 (3 n + 8) | Peak bytes a trajectory | After 5 times the rows |")
    print("|---|---|---|---|---|")
    for name, sampling in [
        ("double well", "random"),
        ("double well", "quasi"),
        ("radar", "random"),
    ]:
        z, peaks = simulate(name, 50), []
        tracemalloc.start()
        online = make(name, size, 0, sampling=sampling).fit(model_of(name))
        for part in np.split(z, 5):
            online.partial_fit(part[:5])
            for row in part[5:]:
                online.partial_fit(row)
            peaks.append(tracemalloc.get_traced_memory()[1] / size)
        tracemalloc.stop()
        allowed = 8 * (3 * len(online.mean_) + 8)
        print(f"| {name} | {sampling} | {allowed} | {peaks[0]:.0f} | {peaks[-1]:.0f} |")


if __name__ == "__main__":
    print("| | Theirs | Ours | Ratio |\n|---|---|---|---|")
    with threadpool_limits(1):
        for part in (online_step, binding, linear_kalman, extended_kalman, rules, memory):
            part()
