"""Time per trajectory and step, against the peers. Run it through scripts/benchmark.

The filters take turns, and each one's quickest run counts. A first run of each is not timed, so
compiling is left out; branchfilter's binding of the model is not.
"""

import argparse

import numpy as np

from peers.with_branchfilter import simulate
from problems import PROBLEMS
from workers import Worker

PEERS = ("particles", "numpy", "jax", "numba")
WORK, MOST_ROWS = 2e7, 2000  # trajectory steps in a run


def require_agreement(answers, size, name):
    _, mean, std, score = answers["branchfilter"]
    # Unlikely measurements leave few effective trajectories, so the median row is compared.
    allowance = (60 if name == "radar" else 20) / np.sqrt(size)
    for library, (_, other_mean, other_std, other_score) in answers.items():
        gaps = [np.median(np.abs(a - b) / std) for a, b in [(mean, other_mean), (std, other_std)]]
        gaps.append(abs(score - other_score) / np.sqrt(len(mean)))
        if not max(gaps) < allowance:
            raise SystemExit(f"{library} disagrees on {name} at {size}: {gaps} > {allowance}")


def count_rows(name, size):
    steps = PROBLEMS[name].steps
    n_rows = int(np.clip(WORK / size / steps, 1 + np.ceil(10 / steps), MOST_ROWS / steps))
    return min(n_rows, 100) if name == "radar" else n_rows


def measure(workers, name, size, rounds):
    steps, z = PROBLEMS[name].steps, simulate(name, count_rows(name, size))
    seconds = {library: [] for library in workers}
    for seed in range(rounds + 1):
        answers = {library: worker.run(name, z, size, seed) for library, worker in workers.items()}
        require_agreement(answers, size, name)
        if answers["branchfilter"][-1] != answers["not fused"][-1]:
            raise SystemExit(f"Fused loops changed the answer on {name}.")
        for library, answer in answers.items():
            seconds[library].append(answer[0])
    work = size * ((len(z) - 1) * steps + 1)
    return {library: min(times[1:]) / work * 1e9 for library, times in seconds.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=float, nargs="+", default=[1e3, 1e4, 1e5, 1e6, 1e7])
    parser.add_argument("--models", nargs="+", default=list(PROBLEMS), choices=list(PROBLEMS))
    parser.add_argument("--peers", nargs="+", default=PEERS, choices=PEERS)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    workers = {library: Worker(library) for library in (*options.peers, "branchfilter")}
    workers["not fused"] = Worker("branchfilter", is_fused=False)
    heads = ["Model", "Trajectories", *workers, "Best peer / ours", "The same, not fused"]
    print("| " + " | ".join(heads) + " |\n" + "|---" * len(heads) + "|")
    for size in map(int, options.sizes):
        for name in options.models:
            cost = measure(workers, name, size, options.rounds)
            best = min(cost[peer] for peer in options.peers)
            ratios = best / cost["branchfilter"], best / cost["not fused"]
            cells = [*(f"{value:.1f}" for value in cost.values()), *(f"{r:.2f}" for r in ratios)]
            print(f"| {name} | {size:,} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
