"""Cholera in Dhaka, 1891 to 1940: the model of King, Ionides, Pascual and Bouma (2008).

The data and the covariates are those that pypomp ships. Run it through scripts/benchmark.
"""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import branchfilter as bf
from workers import Worker

#: What a plain NumPy filter gives with 20,000 particles.
LOG_LIKELIHOOD = -3748.4

FOLDER = Path(find_spec("pypomp").origin).parent / "data" / "dacca"
DEATHS = pd.read_csv(FOLDER / "dacca.csv")["cholera.deaths"].to_numpy()
MONTHS = 1891 + np.arange(1, len(DEATHS) + 1) / 12
TIMES = pd.read_csv(FOLDER / "covart.csv").iloc[:, 1].to_numpy()
COVARIATES = pd.read_csv(FOLDER / "covars.csv", index_col=0).to_numpy().T

PARAMS = {
    **{"gamma": 20.8, "r": 3 * 19.1, "rho": 0.0, "m": 0.06, "c": 1.0, "delta": 0.02},
    **{"slope": -0.00498, "sigma": 3.13, "tau": 0.23},
    "b": np.array([0.747, 6.38, -3.44, 4.23, 3.33, 4.55]),
    "w": np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124]),
}
SHARES = np.array([0.621, 0.378, 0, 0.000843, 0.000972, 1.16e-7])


def step(x, t, dt, rng, gamma, r, rho, m, c, delta, slope, sigma, b, w):
    s, i, y, r1, r2, r3, deaths, failed = x
    trend, growth, people, *seasons = (np.interp(t, TIMES, column) for column in COVARIATES)
    contact = np.exp(slope * trend + b @ seasons) + rng.normal(0, sigma / np.sqrt(dt))
    new = (np.exp(w @ seasons) + contact * i / people) * s
    end = [
        s + dt * (growth + delta * people - new - delta * s + r * r3 + rho * y),
        i + dt * (c * new - (m + delta + gamma) * i),
        y + dt * ((1 - c) * new - (delta + rho) * y),
        r1 + dt * (gamma * i - (r + delta) * r1),
        r2 + dt * (r * r1 - (r + delta) * r2),
        r3 + dt * (r * r2 - (r + delta) * r3),
        deaths + dt * m * i,
    ]
    return [*np.maximum(end, 0), failed + (np.min(end) < 0)]


def log_density(x, z, tau):
    density = stats.norm.pdf(z, x[6], tau * x[6] + 1e-18)
    return np.log(np.where(x[7] > 0, 0, density) + 1e-18)


def make_model():
    return bf.DiscreteModel(
        step,
        [*SHARES / SHARES.sum() * COVARIATES[2, 0], 0, 0],
        bf.LikelihoodSensor(log_density),
        dt=1 / 240,
        t0=1891,
        params=PARAMS,
        state_names=["S", "I", "Y", "R1", "R2", "R3", "deaths", "failed"],
        accumulators=["deaths", "failed"],
    )


def check(size=20_000, n_runs=8):
    scores = [
        bf.BranchingFilter(make_model(), n_trajectories=size, random_state=seed).score(
            DEATHS, t=MONTHS
        )
        for seed in range(n_runs)
    ]
    print(
        f"At {size:,} trajectories the log-likelihood is {np.mean(scores):.1f}, with an sd of "
        f"{np.std(scores, ddof=1):.2f} over {n_runs} runs; the reference is {LOG_LIKELIHOOD}."
    )
    if abs(np.mean(scores) - LOG_LIKELIHOOD) > 1.5:
        raise SystemExit("That is too far from the reference.")


def race(size=5000, rounds=4):
    """Print each one's quickest run on one core. The first run, which compiles, is not timed."""
    workers = {
        "pypomp": Worker("pypomp"),
        "not fused": Worker("branchfilter", is_fused=False),
        "fused": Worker("branchfilter"),
    }
    seconds = {label: [] for label in workers}
    for seed in range(rounds + 1):
        for label, worker in workers.items():
            taken, score = worker.call("score", "Dhaka", DEATHS, size, seed)
            if abs(score - LOG_LIKELIHOOD) > 8:
                raise SystemExit(f"{label} gives {score}.")
            seconds[label].append(taken)
    print("| Filter | ns a trajectory and step | pypomp / this |\n|---|---|---|")
    cost = {k: 1e9 * min(times[1:]) / (size * 20 * len(DEATHS)) for k, times in seconds.items()}
    for label, own in cost.items():
        print(f"| {label} | {own:.1f} | {cost['pypomp'] / own:.1f} |")


if __name__ == "__main__":
    print(make_model().explain())
    check()
    race()
