"""Stop a stream, resume it from a file, and check on its health.

The data are the quarterly 3-month Treasury bill rate (FRED; from statsmodels).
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


def new_filter():
    """Return the filter as a service would make it at each start: a file holds no model."""
    model = bf.Model(
        drift=lambda x: 0.17 * (5.0 - x),
        diffusion=lambda x: 0.25 * np.hypot(x, 3.0),
        initial=stats.norm(3.0, 1.0),
        sensor=bf.SampledSensor(lambda x: x, noise=0.25, df=3),
        time_unit="year",
        state_names=["rate"],
    )
    return bf.BranchingFilter(model, n_trajectories=30_000, random_state=0)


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
estimates.plot_density(ax=axes[0, 0])
estimates.plot_health(axes=axes.ravel()[1:])
figure.savefig("resume_stream.png", dpi=100)
print("Saved resume_stream.png")
