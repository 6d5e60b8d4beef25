"""Tapes of random NumPy functions against Python: python benchmarks/tracer_soundness.py [count]."""

import sys
from collections import Counter
from pathlib import Path

sys.path.append(str(Path(__file__).parent.parent / "tests"))

from random_functions import compare


def main(count):
    outcomes = [compare(seed) for seed in range(count)]
    refusals = Counter(outcome.refusal for outcome in outcomes if outcome.refusal)
    for reason, times in refusals.most_common():
        print(f"{times:6} refused, because {reason}")
    for seed, outcome in enumerate(outcomes):
        for point, k, actual, wanted in outcome.differences[:1]:
            print(f"Seed {seed}: result {k} is {actual}, not {wanted}, at {point}")
            print(outcome.source)
    n_different = sum(len(outcome.differences) for outcome in outcomes)
    print(
        f"{count - refusals.total():,} of {count:,} functions traced, and "
        f"{sum(outcome.n_compared for outcome in outcomes):,} results compared. "
        f"{sum(outcome.n_unsteady for outcome in outcomes)} differ by amplified rounding, "
        f"{sum(outcome.n_at_poles for outcome in outcomes)} at a pole, and {n_different} otherwise."
    )
    return n_different > 0


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 5000))
