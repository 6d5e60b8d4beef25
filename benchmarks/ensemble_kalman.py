"""The ensemble Kalman filter: its error, and how its cost grows with the state.

The Lorenz-96 ring has forcing 8 and no diffusion, and every component is read each 0.05 with
noise 1. Times are CPU seconds on one thread.
"""

import time
import warnings

import numpy as np
from scipy import sparse, stats
from scipy.integrate import solve_ivp

import branchfilter as bf

DT, N_ROWS, SETTLING, N_SERIES = 0.05, 1200, 200, 5
N_PARTS, PART = 10, 10  # of the rows that are timed


def taper(n, width=4.0):
    """Return normal weights in the distance round the ring, cut off at three widths."""
    distances = np.arange(-int(3 * width), int(3 * width) + 1)
    columns = np.repeat(np.arange(n), len(distances))
    weights = np.tile(np.exp(-0.5 * (distances / width) ** 2), n)
    return sparse.csr_array((weights, ((columns + np.tile(distances, n)) % n, columns)))


def series(n, n_rows, seed):
    """Return true states from SciPy's integrator, and their measurements."""

    def drift(t, x):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8

    rng, times = np.random.default_rng(seed), DT * np.arange(n_rows)
    start = rng.normal(2, 1, n)
    states = solve_ivp(drift, times[[0, -1]], start, "DOP853", times, rtol=1e-8, atol=1e-8).y.T
    return states, states + rng.standard_normal(states.shape)


def accuracy(model, runs, cases, localization, **settings):
    print("| Trajectories | Localised | RMS error | Worst series | Claimed sd / error | Warned |")
    print("|---|---|---|---|---|---|")
    for size, is_local in cases:
        settings |= {"n_trajectories": size, "localization": localization if is_local else None}
        errors, variances, n_warned = [], [], 0
        for seed, (states, z) in enumerate(runs):
            online = bf.EnsembleKalmanFilter(model, random_state=seed, **settings)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                found = online.estimate(z)
            n_warned += bool(caught)
            errors.append(np.mean((found.mean - states)[SETTLING:] ** 2))
            variances.append(np.mean(found.std[SETTLING:] ** 2))
        error, worst = np.sqrt([np.mean(errors), np.max(errors)])
        print(
            f"| {size} | {'yes' if is_local else 'no'} | {error:.3f} | {worst:.3f} "
            f"| {np.sqrt(np.mean(variances)) / error:.2f} | {n_warned} of {len(runs)} |",
            flush=True,
        )


def on_the_ring():
    runs = [series(40, N_ROWS, seed) for seed in range(N_SERIES)]
    cases = [(40, False), (24, False), (10, False), (10, True), (7, True)]
    accuracy(bf.catalog.lorenz96(sigma=0.0), runs, cases, taper(40), dt=DT)


def with_noise_everywhere(n=100):
    model = bf.DiscreteModel(
        lambda x, rng: 0.9 * x + 0.3 * rng.normal(size=n),
        stats.norm(np.zeros(n), 0.7),
        bf.SampledSensor(lambda x: x, 1.0),
    )
    drawn = [model.simulate(300, random_state=seed) for seed in range(N_SERIES)]
    runs = [(run.states, run.measurements) for run in drawn]
    accuracy(model, runs, [(100, False), (40, False), (10, True)], sparse.eye(n))
    print(f"The exact filter's sd is {bf.KalmanFilter(model).estimate(runs[0][1]).std[-1, 0]:.3f}.")


def costs(n, max_step):
    """Yield the seconds to bind and take a first step, then the ms a row for each later part."""
    z = series(n, 2 + N_PARTS * PART, 0)[1]
    online = bf.EnsembleKalmanFilter(
        bf.catalog.lorenz96(n=n, sigma=0.0),
        n_trajectories=10,
        localization=taper(n),
        dt=DT,
        max_step=max_step,
        n_threads=1,
        random_state=0,
    )
    for k, rows in enumerate(np.split(z, range(2, len(z), PART))):
        start = time.process_time()
        online.partial_fit(rows)
        yield (time.process_time() - start) * (1000 / PART if k else 1)


def growth():
    print("| `max_step` | Cost | 100 states | 1,000 states | Ratio |")
    print("|---|---|---|---|---|")
    for max_step in ("auto", 0.01):
        # By turns, so that a busy machine slows both alike.
        first, *later = zip(costs(100, max_step), costs(1000, max_step), strict=True)
        for label, (small, large) in [("binding, s", first), ("a row, ms", np.median(later, 0))]:
            print(f"| {max_step} | {label} | {small:.3g} | {large:.3g} | {large / small:.1f} |")


if __name__ == "__main__":
    for table in (on_the_ring, with_noise_everywhere, growth):
        table()
        print()
