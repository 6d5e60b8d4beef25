"""The error for the time of each way of sampling, and of SQMC in the `particles` package.

Run it through scripts/benchmark. It saves error_against_time.png. The error is that of the mean,
in posterior sd, RMS over rows and seeds, against a run of far more trajectories.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import branchfilter as bf
from peers.with_branchfilter import model_of, simulate, stepping
from workers import Worker

SIZE, SEEDS, SAMPLINGS = 8192, 8, ("random", "antithetic", "quasi")
PENDULUM = bf.Model(
    lambda x: [x[1], -np.sin(x[0]) - 0.2 * x[1]],
    [0.0, 0.5],
    [1.0, 0.0],
    bf.SampledSensor(lambda x: x[0], 0.5),
)


def error(means, exact):
    return np.sqrt(np.mean(((np.array(means) - exact.mean) / exact.std.clip(1e-9)) ** 2))


def exact_answer(model, z, settings):
    size = 2**19 if len(z) > 60 else 2**21
    return bf.BranchingFilter(model, n_trajectories=size, random_state=99, **settings).estimate(z)


def against_particles():
    z = simulate("double well", 500)
    exact = exact_answer(model_of("double well"), z, stepping("double well"))
    ours, theirs = Worker("branchfilter"), Worker("particles")
    contenders = {f"branchfilter, {name}": (ours, {"sampling": name}) for name in SAMPLINGS}
    contenders |= {"particles": (theirs, {}), "particles, SQMC": (theirs, {"qmc": True})}
    _, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
    print(f"| Double well, {SIZE:,} trajectories | Error, sd | ns per step |\n|---|---|---|")
    for label, (worker, options) in contenders.items():
        points = []
        for size in (SIZE // 16, SIZE // 4, SIZE, 4 * SIZE):
            runs = [
                worker.run("double well", z, size, k, **options)
                for k in range(SEEDS if size <= SIZE else 2)
            ]
            points.append((min(run[0] for run in runs), error([run[1] for run in runs], exact)))
            if size == SIZE:
                print(
                    f"| {label} | {points[-1][1]:.2g} | {points[-1][0] / size / len(z) * 1e9:.0f} |"
                )
        ax.loglog(*np.transpose(points), "o--" if worker is theirs else "o-", label=label)
    ax.set(xlabel=f"seconds for {len(z)} measurements", ylabel="error of the mean, in posterior sd")
    ax.set_title(f"Double well, {SIZE // 16} to {4 * SIZE:,} trajectories")
    ax.legend(fontsize="small")
    plt.savefig("error_against_time.png", dpi=100)


def by_model():
    warnings.simplefilter("ignore", bf.AncestryWarning)  # the radar needs more trajectories
    names = ("double well", "volatility", "jumps", "Lorenz-63", "radar")
    cases = {name: (model_of(name), stepping(name)) for name in names}
    cases["pendulum"] = (PENDULUM, {"dt": 0.2, "max_step": 0.1})
    print(f"\n| Error² × time, relative to random | n | {' | '.join(SAMPLINGS[1:])} | auto |")
    print("|---|---|---|---|---|")
    for name, (model, settings) in cases.items():
        z = model.simulate(
            60 if name in ("Lorenz-63", "radar") else 200, random_state=0, **settings
        ).measurements
        exact, costs = exact_answer(model, z, settings), {}
        for sampling in (*SAMPLINGS, "auto"):
            online = bf.BranchingFilter(
                model, n_trajectories=SIZE, sampling=sampling, n_threads=1, **settings
            )
            tables = [bf.compare([online.set_params(random_state=k)], z) for k in range(3 * SEEDS)]
            means = [table.estimates["BranchingFilter"][0].mean for table in tables]
            costs[sampling] = error(means, exact) ** 2 * min(
                t["BranchingFilter"]["seconds"] for t in tables
            )
        ratios = " | ".join(f"{cost / costs['random']:.2g}" for cost in list(costs.values())[1:])
        print(f"| {name} | {exact.mean.shape[1]} | {ratios} |", flush=True)


if __name__ == "__main__":
    against_particles()
    by_model()
