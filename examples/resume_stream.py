"""
Resuming a stream
=================

Stop a stream, resume it from a file, and check on its health.

The data are the quarterly 3-month Treasury bill rate (FRED; from statsmodels). In the model, half
of each quarter's change carries over to the next. Changes are larger when the rate is high, and
in spells of turbulence, which the filter has to infer.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.datasets import macrodata

import branchfilter as bf

rates = macrodata.load_pandas().data["tbilrate"]
rates.index = pd.period_range("1959Q1", periods=len(rates), freq="Q")


def step(x, rng):
    rate, change, turbulence = x
    usual_size = 0.22 * (1 + (rate / 7) ** 2)
    change = 0.5 * change + usual_size * np.exp(turbulence) * rng.standard_normal()
    return [rate + change, change, 0.8 * turbulence + rng.normal(0, 0.4)]


def new_filter():
    """Return the filter as a service would make it at each start: a file holds no model."""
    model = bf.DiscreteModel(
        step,
        initial=stats.norm([3.0, 0.0, 0.0], [1.0, 0.3, 0.7]),
        sensor=bf.SampledSensor(lambda x: x[0], noise=0.05),
        dt=0.25,
        time_unit="year",
        state_names=["rate", "change", "turbulence"],
    )
    return bf.BranchingFilter(model, random_state=0)


with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "filter.npz")
    online = new_filter()
    for quarter, rate in rates[:"1989"].items():
        online.partial_fit(rate, t=quarter)
    online.save_state(path)
    print(f"Stopped at {online.time_:%Y-%m}")

    online = new_filter().load_state(path)
    for quarter, rate in rates["1990":].items():
        online.partial_fit(rate, t=quarter)

unbroken = new_filter().fit(rates)
print(f"Resumed until {online.time_:%Y-%m}: the rate is {online.mean_[0]:.3f}%")
print("The same bits as an unbroken run:", np.array_equal(online.ensemble_, unbroken.ensemble_))

estimates = new_filter().estimate(rates, quantiles=np.linspace(0.01, 0.99, 50))
print(estimates.summary())
figure, axes = plt.subplots(2, 2, figsize=(11, 6), layout="constrained")
estimates.plot_density("turbulence", ax=axes[0, 0])
estimates.plot_health(axes=axes.ravel()[1:])
figure.savefig("resume_stream.png", dpi=100)
print("Saved resume_stream.png")
