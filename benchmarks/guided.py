"""The guided proposal against the prior, on a nonlinear model with a sharp sensor.

The error is that of the mean, in posterior sd, against a dense grid. Run: scripts/benchmark guided
"""

import time
import warnings

import numpy as np
from scipy import stats
from scipy.linalg import expm

import branchfilter as bf

DT, STEPS, NOISE, SIZE, SEEDS = 0.1, 5, 0.005, 16_384, 12


def drift(x):
    return 2 * (x - x**3)


def signal(x):
    return x + 0.2 * x**3


MODEL = bf.Model(drift, 1.0, stats.norm(0.5, 0.4), bf.SampledSensor(signal, NOISE))


def dense_grid(z):
    """Move on a coarse grid, and weigh on a fine one."""
    coarse, fine = np.linspace(-2.6, 2.6, 1041), np.linspace(-2.6, 2.6, 40 * 1040 + 1)
    spacing = coarse[1] - coarse[0]
    spread, lean = 0.5 / spacing**2, drift(coarse) / (2 * spacing)
    rates = np.diag((spread + lean)[:-1], 1) + np.diag((spread - lean)[1:], -1)
    transition = expm(DT * (rates - np.diag(rates.sum(axis=1))))
    density, found = stats.norm.pdf(coarse, 0.5, 0.4), []
    for measured in z:
        masses = np.interp(fine, coarse, density) * stats.norm.pdf(measured, signal(fine), NOISE)
        masses /= masses.sum()
        found.append((masses @ fine, np.sqrt(masses @ (fine - masses @ fine) ** 2)))
        density = (
            np.convolve(masses, 1 - np.abs(np.arange(-39, 40)) / 40, "same")[::40] @ transition
        )
    return np.transpose(found)


def main():
    warnings.simplefilter("ignore", bf.CollapseWarning)
    z = MODEL.simulate(100, dt=DT, random_state=0).measurements[:, 0]
    mean, std = dense_grid(z)

    def measure(proposal, size):
        seconds, errors = [], []
        for seed in range(SEEDS):
            online = bf.BranchingFilter(MODEL, dt=DT, max_step=DT / STEPS, n_threads=1)
            online.set_params(proposal=proposal, n_trajectories=size, random_state=seed)
            started = time.perf_counter()
            errors.append((online.transform(z)[:, 0] - mean) / std)
            seconds.append(time.perf_counter() - started)
        error = np.sqrt(np.mean(np.square(errors)))
        print(f"| {proposal} | {size:,} | {min(seconds):.2f} | {error:.4f} |")
        return min(seconds), error

    print("| Proposal | Trajectories | Seconds | Error, sd |\n|---|---|---|---|")
    guided, prior = measure("auto", SIZE), measure("prior", SIZE)
    as_long = measure("prior", int(round(SIZE * guided[0] / prior[0], -3)))
    ratio = as_long[1] ** 2 * as_long[0] / (guided[1] ** 2 * guided[0])
    print(f"\nIn the same time, the prior's squared error is {ratio:.0f} times the guided one's.")


if __name__ == "__main__":
    main()
