"""Check which OpenMP an installed branchfilter runs on, and that its threads work. Linux only."""

import argparse
import ctypes
import os
import sys
from importlib import metadata
from pathlib import Path

# Before anything loads a runtime. A thread that spins while it waits would seem to be at work.
os.environ.update(OMP_WAIT_POLICY="passive", OMP_NUM_THREADS="2", OPENBLAS_NUM_THREADS="1")

import numpy as np
from threadpoolctl import threadpool_info

import branchfilter as bf
from branchfilter._engine.ensemble.passes import openmp_threads


def require(is_true: object, fault: str) -> None:
    """Stop with a message. Unlike an assert, this cannot be switched off."""
    if not is_true:
        sys.exit(f"FAILED: {fault}")


def engines_runtime() -> Path | None:
    """Return the runtime whose setting the engine follows: scikit-learn loads one of its own."""
    for library in threadpool_info():
        if library["user_api"] == "openmp":
            runtime = ctypes.CDLL(library["filepath"])
            runtime.omp_set_num_threads(7)
            is_followed = openmp_threads() == 7
            runtime.omp_set_num_threads(2)
            if is_followed:
                return Path(library["filepath"]).resolve()
    return None


def ticks_by_thread() -> dict[str, int]:
    """Return the processor time that each thread of this process has had."""
    return {
        task.name: int((task / "stat").read_text().rpartition(")")[2].split()[11])
        for task in Path("/proc/self/task").iterdir()
    }


def filtered(n_threads: int) -> tuple[np.ndarray, int]:
    """Return a filter's means, and how many threads had a real share in the work."""
    online = bf.BranchingFilter(
        bf.catalog.double_well(), n_trajectories=200_000, dt=0.02, n_threads=n_threads
    ).set_params(random_state=0)
    before = ticks_by_thread()
    means = online.estimate(np.ones(200)).mean
    spent = [ticks - before.get(name, 0) for name, ticks in ticks_by_thread().items()]
    return means, sum(ticks > 0.1 * sum(spent) for ticks in spent)


def main() -> None:
    """Run the checks."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("openmp", choices=["bundled", "system", "none"])
    wanted = parser.parse_args().openmp
    bf.show_versions()

    installed = {Path(file.locate()).resolve() for file in metadata.files("branchfilter") or ()}
    require(Path(bf.__file__).resolve() in installed, f"{bf.__file__} is not the installed copy.")
    runtime = engines_runtime()
    found = "none" if runtime is None else "bundled" if runtime in installed else "system"
    require(found == wanted, f"OpenMP should be {wanted}, and is {found} ({runtime}).")

    alone, _ = filtered(1)
    together, n_busy = filtered(2)
    require(n_busy == (2 if runtime else 1), f"With n_threads=2, {n_busy} did the work.")
    require(np.array_equal(alone, together), "n_threads=2 and n_threads=1 give different results.")
    print(f"OpenMP is {found} ({runtime}), and n_threads=2 kept {n_busy} at work.")


if __name__ == "__main__":
    main()
