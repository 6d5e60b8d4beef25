"""
Forty chaotic components
========================

Follow the forty components of Lorenz's ring with an ensemble Kalman filter of ten trajectories.

Ten trajectories lose the state unless each reading corrects only the components near it, which is
called localisation.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import branchfilter as bf

# The table shows which filter gets lost.
warnings.simplefilter("ignore", bf.LostTrackWarning)

model = bf.catalog.lorenz96(n=40, sigma=0.0)
run = model.simulate(80, dt=0.05, max_step=0.01, random_state=0)

# Each reading may correct the components that are near it on the ring.
apart = np.abs(np.subtract.outer(np.arange(40), np.arange(40)))
nearby = np.exp(-0.5 * (np.minimum(apart, 40 - apart) / 4) ** 2)

settings = {"max_step": 0.01, "random_state": 0}
estimators = {
    "40 trajectories": bf.EnsembleKalmanFilter(model, n_trajectories=40, **settings),
    "10 trajectories": bf.EnsembleKalmanFilter(model, n_trajectories=10, **settings),
    "10, localised": bf.EnsembleKalmanFilter(
        model, n_trajectories=10, localization=nearby, **settings
    ),
}
table = bf.compare(estimators, run)
print(table)

figure, ax = plt.subplots(figsize=(9, 4), layout="constrained")
for name, (found,) in table.estimates.items():
    (line,) = ax.semilogy(run.time, np.sqrt(np.mean((found.mean - run.states) ** 2, 1)), label=name)
    ax.semilogy(run.time, np.sqrt(np.mean(found.std**2, 1)), ":", color=line.get_color())
ax.set(xlabel="time", ylabel="RMS error (solid) and claimed sd (dotted)")
ax.set_yticks([0.2, 0.5, 1, 2, 4], ["0.2", "0.5", "1", "2", "4"])
ax.minorticks_off()
ax.legend(loc="center right")
figure.savefig("lorenz96.png", dpi=100)
print("Saved lorenz96.png")
