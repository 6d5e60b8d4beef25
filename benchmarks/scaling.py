"""Time and peak memory as the states and the sensors grow tenfold.

Each case binds its model and filters five rows, in a process of its own; an ensemble has 1,000
trajectories. Times are CPU seconds, and memory is the peak beyond that of the imports.
"""

from __future__ import annotations

import argparse
import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import branchfilter as bf

KALMAN = bf.KalmanFilter
ENSEMBLE = partial(bf.BranchingFilter, n_trajectories=1000, n_threads=1, random_state=0)
FIRST = bf.SampledSensor(lambda x: x[0], 1.0)


def dense_matrix(n: int) -> np.ndarray:
    """Return a stable matrix without zeros."""
    return 0.3 * np.random.default_rng(0).normal(size=(n, n)) / n**0.5 - np.eye(n)


def dense_drift(n: int) -> tuple[Any, float, np.ndarray]:
    """Return a linear state equation, its interval and measurements."""
    slopes = dense_matrix(n)
    return bf.Model(lambda x: slopes @ x, 1.0, [stats.norm(0, 1)] * n, FIRST), 0.05, np.ones((5, 1))


def dense_step(n: int) -> tuple[Any, float, np.ndarray]:
    """Do the same for a discrete model with correlated noise."""
    slopes, unit = dense_matrix(n), np.eye(n)
    model = bf.catalog.linear(unit + 0.1 * slopes, slopes @ slopes.T, unit[:1], 1, [0] * n, unit)
    return model, 1.0, np.ones((5, 1))


def ring(n: int) -> tuple[Any, float, np.ndarray]:
    """Do the same for Lorenz-96, with a sensor for each component."""
    return bf.catalog.lorenz96(n=n), 0.05, np.full((5, n), 2.0)


def many_sensors(m: int) -> tuple[Any, float, np.ndarray]:
    """Do the same for two components, whose sensors are sharp enough to be guided."""
    rng = np.random.default_rng(0)
    gains = rng.normal(size=(m, 2))
    sensor = bf.SampledSensor(lambda x: gains @ x, 0.3)
    z = rng.normal(0, 0.7, (5, 2)) @ gains.T + rng.normal(0, 0.3, (5, m))
    return bf.Model(lambda x: -x, 1.0, [stats.norm(0, 1)] * 2, sensor), 1.0, z


#: For each case, the power of its size by which the model itself grows, and how to run it.
CASES: dict[str, tuple[int, Callable[..., Any], Callable[..., Any]]] = {
    "dense drift, Kalman": (2, dense_drift, KALMAN),
    "dense drift, ensemble": (2, dense_drift, ENSEMBLE),
    "dense discrete step, Kalman": (2, dense_step, KALMAN),
    "dense discrete step, ensemble": (2, dense_step, ENSEMBLE),
    "Lorenz-96, unguided ensemble": (1, ring, partial(ENSEMBLE, proposal="prior")),
    "sensors, guided ensemble": (1, many_sensors, ENSEMBLE),
}


def peak_megabytes() -> float:
    """Return the most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def measured(name: str, size: int) -> str:
    """Return one cell of the table."""
    warnings.simplefilter("ignore", bf.BranchFilterWarning)
    _, problem, estimator = CASES[name]
    model, dt, z = problem(size)
    memory, start = peak_megabytes(), time.process_time()
    estimator(model, dt=dt).fit(z)
    return f"{time.process_time() - start:.2f} s, {peak_megabytes() - memory:,.0f} MB"


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[10, 100, 1000])
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    options = parser.parse_args()
    print("| Case | The model grows as |", " | ".join(f"n = {n:,}" for n in options.sizes), "|")
    print("|---" * (2 + len(options.sizes)) + "|")
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for name in options.cases:
            cells = [pool.submit(measured, name, size).result() for size in options.sizes]
            growth = "n²" if CASES[name][0] == 2 else "n"
            print(f"| {name} | {growth} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
