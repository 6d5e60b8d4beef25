"""A million steps under each rule: the population stays in range, and the memory stays flat.

Memory is what Python and NumPy hold between blocks of rows. Run: python benchmarks/long_run.py
"""

import tracemalloc
import warnings

import branchfilter as bf

SIZE, BLOCKS, ROWS, H = 1000, 100, 10_000, 0.01


def main():
    warnings.simplefilter("ignore", bf.RateBoundWarning)
    model = bf.catalog.double_well()
    z = model.simulate(BLOCKS * ROWS, dt=H, random_state=0).measurements.reshape(BLOCKS, ROWS)
    for method in ("weighted", "grid", "thinning"):
        settings = {"dt": H, "max_step": H, "n_trajectories": SIZE, "random_state": 0}
        tracemalloc.start()
        online = bf.BranchingFilter(method=method, start="fitted", **settings).fit(model)
        fewest, most, held = SIZE, SIZE, []
        for block in z:
            n_alive = online.estimate(block).n_alive  # the same steps as partial_fit then takes
            fewest, most = min(fewest, n_alive.min()), max(most, n_alive.max())
            online.partial_fit(block)
            held.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
        print(
            f"{method:>9}: population {fewest} to {most}; memory after {BLOCKS * ROWS:,} steps is "
            f"{held[-1] / held[BLOCKS // 10 - 1]:.3f} times that after a tenth of them"
        )


if __name__ == "__main__":
    main()
