"""The error and the time of each branching rule, against the exact Kalman filter.

The model is dX = -X/2 dt + dW, dY = X dt + dV/2, followed to t = 2 on one thread.
Run: python benchmarks/rules.py
"""

import time
import warnings

import numpy as np

import branchfilter as bf

SIZE, PATHS = 10_000, 12
MODEL = bf.catalog.ornstein_uhlenbeck()
RULES = {
    "weighted": "weighted",
    "grid, exact": "grid",
    "thinning": "thinning",
    "thinning, max_events=1": bf.ThinningBranching(max_events=1),
    "grid, linear": bf.GridBranching("linear"),
}


def kalman(z, h):
    """Return the exact mean and sd of the Euler chain, which is what the rules follow here."""
    mean, variance, found = 0.0, 1.0, []
    for measured in z:
        gain = variance / (variance + 0.25 / h)
        mean = (1 - h / 2) * (mean + gain * (measured - mean))
        variance = (1 - h / 2) ** 2 * variance * (1 - gain) + h
        found.append((mean, np.sqrt(variance)))
    return np.transpose(found)


def main():
    warnings.simplefilter("ignore", bf.RateBoundWarning)
    print("| Rule | h | Error of the mean, sd | Variance / true | Time / weighted |")
    print("|---|---|---|---|---|")
    for h in (0.01, 0.001):
        settings = {"dt": h, "max_step": h, "scheme": "euler", "sampling": "random", "n_threads": 1}
        results = {name: [] for name in RULES}
        for seed in range(PATHS):
            z = MODEL.simulate(round(2 / h), dt=h, random_state=seed).measurements[:, 0]
            mean, std = kalman(z, h)
            for name, method in RULES.items():
                online = bf.BranchingFilter(n_trajectories=SIZE, method=method, **settings)
                online.set_params(start="fitted", random_state=seed).fit(MODEL)
                started = time.perf_counter()
                estimates = online.estimate(z)
                seconds = time.perf_counter() - started
                squared_error = np.mean(((estimates.mean[:, 0] - mean) / std) ** 2)
                results[name].append(
                    (squared_error, np.mean((estimates.std[:, 0] / std) ** 2), seconds)
                )
        for name, rows in results.items():
            squared_error, variance, _ = np.mean(rows, axis=0)
            cost = np.median(np.array(rows)[:, 2] / np.array(results["weighted"])[:, 2])
            print(f"| {name} | {h} | {np.sqrt(squared_error):.3f} | {variance:.2f} | {cost:.1f} |")


if __name__ == "__main__":
    main()
