"""The gain from two threads, beside that from two separate processes.

Two processes share nothing but the machine, so their gain is the most that threads can hope for.
The three ways take turns, and each one's quickest run counts. A run is a whole call of `estimate`,
with binding the model and drawing the start. Run it through scripts/benchmark.
"""

import argparse

from peers.with_branchfilter import simulate
from problems import PROBLEMS
from speed import count_rows
from workers import Worker

SAMPLINGS = {"independent": "random", "default": "auto"}


def gains(threaded, pair, name, size, sampling, rounds):
    z = simulate(name, count_rows(name, size))
    alone, on_threads, together = [], [], []
    for seed in range(rounds + 1):
        job = ("run", name, z, size, seed)
        seconds, answer = pair[seed % 2].call(*job, sampling=sampling)
        alone.append(seconds)
        seconds, threaded_answer = threaded.call(*job, sampling=sampling, n_threads=2)
        on_threads.append(seconds)
        if threaded_answer != answer:
            raise SystemExit(f"Two threads changed the answer on {name}.")
        for worker in pair:
            worker.send(*job, sampling=sampling)
        together.append(1 / sum(1 / worker.receive()[0] for worker in pair))
    return min(alone[1:]) / min(on_threads[1:]), min(alone[1:]) / min(together[1:])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=float, default=1e5)
    parser.add_argument("--models", nargs="+", default=list(PROBLEMS), choices=list(PROBLEMS))
    parser.add_argument("--samplings", nargs="+", default=list(SAMPLINGS), choices=list(SAMPLINGS))
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    threaded = Worker("branchfilter", cores=2)
    pair = [Worker("branchfilter", skipped=k) for k in range(2)]
    print("| Model | Draws | Gain from 2 threads | From 2 processes | Ratio |\n" + "|---" * 5 + "|")
    for name in options.models:
        for label in options.samplings:
            threads, processes = gains(
                threaded, pair, name, int(options.size), SAMPLINGS[label], options.rounds
            )
            cells = f"{threads:.2f} | {processes:.2f} | {threads / processes:.2f}"
            print(f"| {name} | {label} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
