"""
Navigating by the terrain
=========================

Find an aircraft from the height of the ground below it, on a real height map.

The map is matplotlib's sample of the Jacksboro fault in Tennessee. The flight is simulated: the
aircraft knows its own velocity, but not the wind, and starts with a position 1 km off.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import cbook
from scipy import stats
from scipy.interpolate import RegularGridInterpolator

import branchfilter as bf

# Its cells are three seconds of arc, which is about 74 m by 93 m there.
elevation = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"][::-1].T
east, north = 0.074 * np.arange(elevation.shape[0]), 0.093 * np.arange(elevation.shape[1])
ground = RegularGridInterpolator((east, north), elevation * 1.0, bounds_error=False, fill_value=0.0)

model = bf.DiscreteModel(
    step=lambda x, dt, rng, velocity: x + velocity * dt + rng.normal(0, 0.02, 2),
    initial=stats.norm([7.0, 7.0], 1.0),
    sensor=bf.SampledSensor(lambda x: ground(x), noise=15.0),
    dt=2.0,
    inputs={"velocity": ["eastward", "northward"]},
    state_names=["east", "north"],
)
heading = np.linspace(0.2, 1.9, 120)
velocity = 0.08 * np.column_stack([np.cos(heading), np.sin(heading)])  # km a second
flight = model.simulate(len(heading), inputs=velocity, random_state=3)

online = bf.BranchingFilter(model, n_trajectories=50_000, random_state=0)
estimates = online.estimate(flight.measurements, inputs=velocity)
errors = 1000 * np.linalg.norm(estimates.mean - flight.states, axis=1)
print(
    f"The position is {errors[0]:.0f} m off at first, and {errors[-30:].mean():.0f} m at the end."
)

figure, ax = plt.subplots(figsize=(7, 6), layout="constrained")
figure.colorbar(ax.pcolormesh(east, north, elevation.T, cmap="Greys"), label="height (m)")
ax.plot(*flight.states.T, color="tab:orange", lw=3, label="flight")
ax.plot(*estimates.mean.T, ".", color="tab:blue", ms=3, label="estimate")
ax.set(xlabel="east (km)", ylabel="north (km)", aspect="equal")
ax.legend(loc="upper right")
figure.savefig("terrain.png", dpi=100)
print("Saved terrain.png")
