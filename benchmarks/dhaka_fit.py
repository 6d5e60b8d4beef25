"""Fit the Dhaka model's 18 rates and seasonal coefficients from a displaced start.

pypomp's `mif` gets the same start, three times as long as our whole fit took, and several
settings. Every result is scored by a filter of 20,000 trajectories. It takes about half
an hour; run it through scripts/benchmark.
"""

import argparse

import numpy as np

import branchfilter as bf
import dhaka
from workers import Worker

BOUNDS = dict.fromkeys(["gamma", "r", "m", "sigma", "tau"], (0, None))
BOUNDS |= dict.fromkeys(["slope", "b", "w"], (None, None))
#: pypomp's particles, and the share of its perturbations that is left at the last pass.
SETTINGS = [(1000, 0.25), (1000, 0.05), (300, 0.05)]


def named(values):
    return dict(zip(BOUNDS, [*values[:6], values[6:12], values[12:]], strict=True))


def displaced(seed):
    """Move the slope by an sd of 0.002, and the others, or the rates' logarithms, by 0.3."""
    values = np.hstack([dhaka.PARAMS[name] for name in BOUNDS])
    moves = np.r_[[0.3] * 5, 0.002, [0.3] * 12] * np.random.default_rng(seed).normal(size=18)
    return np.r_[values[:5] * np.exp(moves[:5]), values[5:] + moves[5:]]


def score(values):
    model = dhaka.make_model().set_params(**named(np.asarray(values)))
    online = bf.BranchingFilter(model, n_trajectories=20_000, random_state=0)
    return online.score(dhaka.DEATHS, t=dhaka.MONTHS)


def race(seed, has_peer):
    start = displaced(seed)
    print(f"Start {seed} scores {score(start):.0f}; the published values {dhaka.LOG_LIKELIHOOD}.")
    print("| Search | Seconds | Log-likelihood |\n|---|---|---|")
    ours, (values, is_converged) = Worker("branchfilter").call("fit", "Dhaka", start, 5000, seed)
    print(f"| ours{'' if is_converged else ', not converged'} | {ours:.0f} | {score(values):.1f} |")
    peer = Worker("pypomp")
    for size, share in SETTINGS * has_peer:
        # Compiling is left out of the time that it is allowed.
        times = [peer.call("iterate", "Dhaka", start, size, n, share, seed)[0] for n in (1, 2, 6)]
        n_passes = round(3 * ours / ((times[2] - times[1]) / 4))
        seconds, trace = peer.call("iterate", "Dhaka", start, size, n_passes, share, seed)
        best = max(score(trace[-1]), score(np.mean(trace[-n_passes // 5 :], axis=0)))
        label = f"pypomp, {size:,} particles, {n_passes} passes, cooled to {share}"
        print(f"| {label} | {seconds:.0f} | {best:.1f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, nargs="+", default=[2])
    parser.add_argument("--alone", action="store_true", help="leave pypomp out")
    arguments = parser.parse_args()
    for each in arguments.starts:
        race(each, not arguments.alone)
