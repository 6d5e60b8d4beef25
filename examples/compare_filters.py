"""
When is an ensemble worth it?
=============================

Run three Kalman filters and the branching filter on three models, and score them side by side.

The Kalman filters are exact on the linear model. On the other two, the table and the picture show
what a normal approximation costs.
"""

import warnings

import matplotlib.pyplot as plt

import branchfilter as bf

# The extended filter gets lost in the double well, which the table and the plot show.
warnings.simplefilter("ignore", bf.LostTrackWarning)

CASES = {
    "Linear: all agree, and Kalman is quicker": (bf.catalog.constant_velocity(), 0.5, 60),
    "Double well: the extended filter gets stuck, and cubature does well": (
        bf.catalog.double_well(),
        0.02,
        500,
    ),
    "Jumps: a normal curve is too wide, then too slow": (bf.catalog.jump_diffusion(), 0.02, 200),
}

figure, axes = plt.subplots(len(CASES), figsize=(10, 9), layout="constrained")
for ax, (title, (model, dt, n_rows)) in zip(axes, CASES.items(), strict=True):
    estimators = {
        name: bf.KalmanFilter(model, approximation=name)
        for name in ("extended", "second-order", "cubature")
    }
    estimators["branching"] = bf.BranchingFilter(model, n_trajectories=150_000, random_state=0)
    runs = [model.simulate(n_rows, dt=dt, random_state=seed) for seed in range(6)]
    table = bf.compare(estimators, runs)
    print(f"{title}\n{table}\n")
    table.plot(series=1, ax=ax).set_title(title)
figure.savefig("compare_filters.png", dpi=100)
print("Saved compare_filters.png")
