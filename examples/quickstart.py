"""
Quickstart: the Nile
====================

Filter the annual flow of the Nile one year at a time, and forecast its level twenty years ahead.

The flow was measured at Aswan (Cobb, 1978; from statsmodels).
"""

import matplotlib.pyplot as plt
from scipy import stats
from statsmodels.datasets import nile

import branchfilter as bf

flow = nile.load_pandas().data.set_index("year")

# The true level wanders at random, and each year's flow is that level plus noise.
model = bf.Model(
    drift=0.0,
    diffusion=38.3,
    initial=stats.norm(1000.0, 300.0),
    sensor=bf.SampledSensor(signal=lambda x: x, noise=122.9),
    state_names=["level"],
)

# Online: one measurement at a time.
online = bf.BranchingFilter(random_state=0).fit(model)
for year, volume in flow["volume"].items():
    online.partial_fit(volume, t=year)
print(f"Level in {online.time_:.0f}: {online.mean_[0]:.0f} ± {online.posterior_.std[0]:.0f}")
print(f"Log-likelihood: {online.log_likelihood_:.1f}")

mean, std = online.predict(20, return_std=True)
chance = online.forecast(20).probability(lambda x: x[0] > 1000)
print(f"Forecast for {online.time_ + 20:.0f}: {mean[0]:.0f} ± {std[0]:.0f}")
print(f"Chance that the level is then above 1000: {chance:.0%}")

# In one call: the estimate at every measurement.
ax = online.estimate(flow, quantiles=[0.025, 0.975]).plot()
online.plot_forecast(20, ax=ax)
ax.set(title="The Nile at Aswan", xlabel="year", ylabel="annual flow (10⁸ m³)")
plt.savefig("quickstart.png", dpi=120)
print("Saved quickstart.png")
