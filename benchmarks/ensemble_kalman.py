"""The ensemble Kalman filter on Lorenz-96: its error, and how its cost grows with the state.

The ring has forcing 8 and no diffusion, and every component is read each 0.05 with noise 1. Times
are CPU seconds on one thread.
"""

import time
import warnings

import numpy as np
from scipy import sparse

import branchfilter as bf

DT, N_ROWS, SETTLING, N_SERIES = 0.05, 1200, 200, 10
TIMED_ROWS = 300


def taper(n, width=4.0):
    """Return normal weights in the distance round the ring, cut off at three widths."""
    distances = np.arange(-int(3 * width), int(3 * width) + 1)
    columns = np.repeat(np.arange(n), len(distances))
    weights = np.tile(np.exp(-0.5 * (distances / width) ** 2), n)
    return sparse.csr_array((weights, ((columns + np.tile(distances, n)) % n, columns)))


def accuracy():
    model = bf.catalog.lorenz96(sigma=0.0)
    runs = [model.simulate(N_ROWS, dt=DT, random_state=seed) for seed in range(N_SERIES)]
    print("| Trajectories | Localised | RMS error | Worst series | Claimed sd / error | Warned |")
    print("|---|---|---|---|---|---|")
    for size, is_local in [(100, False), (40, False), (24, False), (10, False), (10, True), (7, True)]:
        errors, variances, n_warned = [], [], 0
        for seed, run in enumerate(runs):
            online = bf.EnsembleKalmanFilter(
                model,
                n_trajectories=size,
                localization=taper(40) if is_local else None,
                dt=DT,
                random_state=seed,
            )
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                found = online.estimate(run.measurements)
            n_warned += any(each.category is bf.LostTrackWarning for each in caught)
            errors.append(np.mean((found.mean - run.states)[SETTLING:] ** 2))
            variances.append(np.mean(found.std[SETTLING:] ** 2))
        error, worst = np.sqrt([np.mean(errors), np.max(errors)])
        print(
            f"| {size} | {'yes' if is_local else 'no'} | {error:.3f} | {worst:.3f} "
            f"| {np.sqrt(np.mean(variances)) / error:.2f} | {n_warned} of {N_SERIES} |",
            flush=True,
        )


def costs(n):
    """Return the seconds to bind, the milliseconds a row, and the seconds of a whole `estimate`."""
    model = bf.catalog.lorenz96(n=n, sigma=0.0)
    z = model.simulate(TIMED_ROWS, dt=DT, random_state=0).measurements
    settings = {"n_trajectories": 10, "localization": taper(n), "n_threads": 1, "random_state": 0}
    online = bf.EnsembleKalmanFilter(dt=DT, **settings)
    marks = [time.process_time()]
    for call, argument in [(online.fit, model), (online.partial_fit, z), (online.estimate, z)]:
        call(argument)
        marks.append(time.process_time())
    return np.diff(marks) * [1, 1000 / TIMED_ROWS, 1]


def growth():
    small, large = costs(100), costs(1000)
    print(f"| Components | Binding, s | A row, ms | `estimate` of {TIMED_ROWS} rows, s |")
    print("|---|---|---|---|")
    for label, figures in [("100", small), ("1,000", large), ("ratio", large / small)]:
        print(f"| {label} | " + " | ".join(f"{each:.3g}" for each in figures) + " |")


if __name__ == "__main__":
    accuracy()
    print()
    growth()
