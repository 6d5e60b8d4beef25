"""Forecast weekly CO2 at Mauna Loa a year ahead (Keeling and Whorf, 2004; from statsmodels).

The series has dates and 59 blank weeks. The model is linear, so the Kalman filter is exact.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.datasets import co2

import branchfilter as bf

weekly = co2.load_pandas().data
known, held_out = weekly[:"2000"], weekly["2001":]


def drift(x):
    """Return the rates of a level, its trend, and a yearly and a half-yearly wave."""
    turn = 2 * np.pi
    return [x[1], 0.0, turn * x[3], -turn * x[2], 2 * turn * x[5], -2 * turn * x[4]]


def with_total(x):
    """Add the concentration itself as a component, to have its uncertainty too."""
    rates = drift(x)
    return [*rates, rates[0] + rates[2] + rates[4]]


factor = np.diag([0.9, 0.1, 0.15, 0.15, 0.05, 0.05])
spread = np.diag([5.0, 1.0, 3.0, 3.0, 1.0, 1.0])
summed = np.vstack([np.eye(6), [1, 0, 1, 0, 1, 0]])
model = bf.Model(
    drift=with_total,
    diffusion=summed @ factor,
    initial=stats.multivariate_normal(
        summed @ [315, 1, 0, 0, 0, 0], summed @ spread**2 @ summed.T, allow_singular=True
    ),
    sensor=bf.SampledSensor(lambda x: x[6], noise=0.28, names=["co2"]),
    time_unit="year",
    state_names=["level", "trend", "yearly", "yearly'", "half-yearly", "half-yearly'", "CO2"],
)

online = bf.KalmanFilter(model).fit(known)
print(online.estimate(known).summary())
mean, std = online.predict(held_out.index - online.time_, return_std=True)
misses = held_out["co2"] - mean[:, -1]
print(f"Trend on {online.time_:%Y-%m-%d}: {online.mean_[1]:.2f} ppm a year")
print(f"A year ahead: {mean[-1, -1]:.1f} ± {std[-1, -1]:.1f}; it was {held_out['co2'].iloc[-1]}")
print(f"RMS error over that year: {np.sqrt(np.mean(misses**2)):.2f} ppm")

ax = online.estimate(known).plot("CO2")
online.plot_forecast(pd.Timedelta(weeks=52), "CO2", ax=ax)
ax.plot(held_out.index, held_out["co2"], "k+", ms=4, label="held out")
ax.set(
    xlim=pd.to_datetime(["1998", "2002-02"], format="ISO8601"), ylim=(362, 377), ylabel="CO2, ppm"
)
ax.legend()
ax.tick_params("x", labelrotation=30)
plt.savefig("co2_forecast.png", dpi=110)
print("Saved co2_forecast.png")
