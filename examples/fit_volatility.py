"""
Stochastic volatility
=====================

Fit stochastic volatility to real returns, put error bars on it, and forecast it.

The returns are two years of daily ones on the S&P 500 (Yahoo Finance; from the arch package).
"""

import matplotlib.pyplot as plt
import numpy as np
from arch.data import sp500

import branchfilter as bf

prices = sp500.load()["Adj Close"]["2017":"2018"]
returns = 100 * np.diff(np.log(prices))  # one unit of time is a trading day
returns -= returns.mean()

model = bf.catalog.stochastic_volatility(rate=0.1, mean=0.0, sigma=0.2)
online = bf.BranchingFilter(model, dt=1.0, n_trajectories=4000, random_state=0)
bounds = {"rate": (0, None), "mean": (None, None), "sigma": (0, None)}
search = bf.MaximumLikelihood(online, bounds).fit(returns)
print(search.summary())

best = search.best_estimator_
pooled = bf.Replicates(best).estimate(returns)
print(f"Log-likelihood: {pooled.log_likelihood:.3f}, ± {pooled.log_likelihood_error:.3f} by chance")
low, middle, high = np.exp(best.forecast(20).quantile([0.1, 0.5, 0.9])[:, 0] / 2)
print(f"Volatility in 20 days: {middle:.1f}% a day; 80% likely from {low:.1f} to {high:.1f}")

figure, (left, right) = plt.subplots(
    1, 2, figsize=(11, 4), width_ratios=[2, 1], layout="constrained"
)
best.plot_forecast(100, ax=pooled.plot(ax=left)).set(xlabel="trading days from 2017")
left.set(ylabel="logarithm of the variance", ylim=(-6, 5.5))
search.plot_profile("sigma", n_points=5, ax=right)
figure.savefig("fit_volatility.png", dpi=100)
print("Saved fit_volatility.png")
