"""Random models with exact answers: the default filter must be right, or say that it is not.

The error is that of the mean, in posterior sd, RMS over rows and components.
Run: scripts/benchmark random_models [count] [first seed]
"""

import argparse
import sys
import time
import warnings
from collections import defaultdict
from pathlib import Path

import branchfilter as bf

# First on the path, since the generator has this file's name.
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from random_models import error, problem

RIGHT, WRONG = 0.05, 0.1
BANDS = [f"within {RIGHT} sd", "between", f"beyond {WRONG} sd"]


def run(seed):
    """Return the band, whether there was a warning, a description, and the seconds taken."""
    kind, model, times, z, exact = problem(seed)
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            mean = bf.BranchingFilter(model, random_state=seed).estimate(z, t=times).mean
        except Exception as failure:
            return "errors", False, f"{kind}: {failure!r:.120}", time.perf_counter() - start
    seconds, off = time.perf_counter() - start, error(mean, exact)
    names = sorted({each.category.__name__ for each in caught})
    band = BANDS[0 if off <= RIGHT else 1 if off <= WRONG else 2]
    return band, bool(names), " ".join([f"{kind}: {off:.3f} sd", *names]), seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=500)
    parser.add_argument("first_seed", type=int, nargs="?", default=0)
    options = parser.parse_args()
    found, seconds = defaultdict(list), {}
    for seed in range(options.first_seed, options.first_seed + options.count):
        band, has_warned, description, seconds[seed] = run(seed)
        found[band, has_warned].append(f"  seed {seed}: {description}")

    print(f"{'':16}{'no warning':>12}{'warning':>12}")
    for band in BANDS:
        print(f"{band:16}{len(found[band, False]):12}{len(found[band, True]):12}")
    print(f"{'errors':16}{len(found['errors', False]):12}")
    slowest = max(seconds, key=seconds.get)
    print(
        f"A run took {sum(seconds.values()) / len(seconds):.2f} s on average, and "
        f"{seconds[slowest]:.2f} s at most (seed {slowest})."
    )
    offenders = {
        "Wrong with no warning:": found[BANDS[2], False],
        "Right with a warning:": found[BANDS[0], True],
        "Errors:": found["errors", False],
    }
    for title, lines in offenders.items():
        if lines:
            print(title, *lines, sep="\n")


if __name__ == "__main__":
    main()
