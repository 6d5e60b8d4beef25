"""
Forecasting CO₂
===============

Forecast the weekly CO₂ at Mauna Loa a year ahead, and compare that with what was then measured.

The series has dates and 59 blank weeks (Keeling and Whorf, 2004; from statsmodels). The model adds
up a level with a trend, three seasonal waves, and weather that fades in about a week. It is linear,
so the Kalman filter is exact. With the sensor's noise held fixed and the third wave steady, the
diffusion and the rate of fading were fitted to the years up to 2000 by
`~branchfilter.MaximumLikelihood`, and rounded.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import linalg, stats
from statsmodels.datasets import co2

import branchfilter as bf

weekly = co2.load_pandas().data
known, held_out = weekly[:"2000"], weekly["2001":]

# Each wave is a pair of components that turn about each other, once, twice or three times a year.
waves = [2 * np.pi * turns * np.array([[0, 1], [-1, 0]]) for turns in (1, 2, 3)]
names = ["level", "trend", "cos 1", "sin 1", "cos 2", "sin 2", "cos 3", "sin 3", "weather"]
rates = linalg.block_diag([[0, 1], [0, 0]], *waves, -52.0)

model = bf.Model(
    drift=lambda x: rates @ x,
    diffusion=[0.5, 0.09, 0.044, 0.044, 0.014, 0.014, 0.0, 0.0, 3.2],
    initial=stats.norm([315.0, 1, 0, 0, 0, 0, 0, 0, 0], [5.0, 1, 3, 3, 1, 1, 0.3, 0.3, 0.3]),
    sensor=bf.SampledSensor(lambda x: x[::2].sum(), noise=0.15, names=["co2"]),
    time_unit="year",
    state_names=names,
)

online = bf.KalmanFilter(model).fit(known)
print(online.estimate(known).summary())
ahead = online.forecast(held_out.index, of="measurement").to_frame()
last, misses = ahead.iloc[-1], held_out["co2"] - ahead["co2"]
print(f"Trend on {online.time_:%Y-%m-%d}: {online.mean_[1]:.2f} ppm a year")
print(f"A year ahead: {last.co2:.1f} ± {last.co2_std:.1f}; it was {held_out['co2'].iloc[-1]}")
print(f"RMS error over that year: {np.sqrt(np.mean(misses**2)):.2f} ppm")

figure, ax = plt.subplots(figsize=(9, 4.5), layout="constrained")
ax.plot(known.index, known["co2"], ".", c="0.35", ms=3, label="measured")
online.plot_forecast("52 weeks", of="measurement", ax=ax)
ax.plot(held_out.index, held_out["co2"], "k+", ms=4, label="held out")
ax.set(xlim=(pd.Timestamp("1998"), pd.Timestamp("2002-02")), ylim=(362, 377), ylabel="CO₂, ppm")
ax.legend(loc="upper left")
figure.savefig("co2_forecast.png", dpi=100)
print("Saved co2_forecast.png")
