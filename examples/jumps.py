"""
A state that jumps
==================

Track a state that jumps, with a model that allows for jumps and with one that does not.

The second model has to be uncertain all the time, and is still slow to follow a jump.
"""

import matplotlib.pyplot as plt
import numpy as np

import branchfilter as bf

model = bf.catalog.jump_diffusion()
run = model.simulate(800, dt=0.01, random_state=1)

# The same variance as the jumps add, spread evenly over time. A Kalman filter is exact for that.
p = model.params
smooth = bf.catalog.jump_diffusion(
    jump_rate=0.0, sigma=np.sqrt(p["sigma"] ** 2 + p["jump_rate"] * p["jump_std"] ** 2)
)

figure, axes = plt.subplots(2, sharex=True, sharey=True, figsize=(10, 6), layout="constrained")
filters = {
    "jumps": bf.BranchingFilter(model, dt=0.01, n_trajectories=50_000, random_state=0),
    "diffusion alone": bf.KalmanFilter(smooth, dt=0.01),
}
for ax, (name, online) in zip(axes, filters.items(), strict=True):
    estimates = online.estimate(run.measurements, quantiles=[0.025, 0.975])
    error = np.sqrt(np.mean((estimates.mean - run.states) ** 2))
    print(f"With {name}: RMS error {error:.3f}, log-likelihood {estimates.log_likelihood:.1f}")
    ax.plot(run.time, run.states, "k", lw=1, label="true state")
    estimates.plot(ax=ax).set(title=f"A model with {name}", ylabel="state")
    ax.label_outer()
figure.savefig("jumps.png", dpi=100)
print("Saved jumps.png")
