"""
How much does waiting help?
===========================

Plot the error of a fixed-lag smoother against its lag, for a Kalman smoother and an ensemble.

The two agree on a linear model. On the double well the ensemble does better at every lag.
"""

import matplotlib.pyplot as plt

import branchfilter as bf

LAGS = [0.0, 0.1, 0.25, 0.5, 1.0]
MODELS = {"linear": bf.catalog.ornstein_uhlenbeck(), "double well": bf.catalog.double_well()}

print(f"{'RMS error at the lag':29}", *(f"{lag:5.2f}" for lag in LAGS))
figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), sharey=True, layout="constrained")
for ax, (name, model) in zip(axes, MODELS.items(), strict=True):
    runs = [model.simulate(200, dt=0.05, random_state=seed) for seed in range(4)]
    smoothers = {
        "cubature Kalman": bf.KalmanSmoother(model, approximation="cubature"),
        "branching": bf.BranchingSmoother(model, n_trajectories=4000, random_state=0),
    }
    tables = [
        bf.compare({key: each.set_params(lag=lag) for key, each in smoothers.items()}, runs)
        for lag in LAGS
    ]
    for key, style in zip(smoothers, ["o-", "x--"], strict=True):
        errors = [table[key]["rmse"] for table in tables]
        print(f"{name:12} {key:16}", *(f"{error:.3f}" for error in errors))
        ax.plot(LAGS, errors, style, label=key)
    ax.set(title=name, xlabel="lag")
axes[0].set(ylabel="RMS error", ylim=0)
axes[0].legend()
figure.savefig("compare_smoothers.png", dpi=100)
print("Saved compare_smoothers.png")
