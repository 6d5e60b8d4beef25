"""
Rybakov's worked examples
=========================

Redraw the two figures of Rybakov's paper on extrapolation (2015).

Both models are linear, so the Kalman–Bucy filter gives the exact answer, which is drawn dashed.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats
from scipy.integrate import cumulative_trapezoid

import branchfilter as bf

H, FINE = 0.005, 20
TIMES = H * np.arange(201)
SNAPSHOTS = [0, 50, 100, 150, 200]


def kalman_bucy(model, gain, z, ends):
    """Return the exact (mean, sd) of the filter and of the forecast, from their equations."""
    t = np.linspace(0, 1, 200 * FINE + 1)
    slope, gain = model.drift(t, 1.0), gain(t)
    q, r, h = model.params["sigma"] ** 2, model.params["noise"] ** 2, H / FINE
    log_flow = cumulative_trapezoid(slope, t, initial=0)
    mean, variance = [model.initial.mean()], [model.initial.var()]
    for k, flow in enumerate(np.exp(np.diff(log_flow))):
        m, p = flow * mean[-1], flow**2 * variance[-1] + q * h
        weight = p * gain[k + 1] / (gain[k + 1] ** 2 * p + r / h)
        mean.append(m + weight * (z[k // FINE] - gain[k + 1] * m))
        variance.append(p * (1 - weight * gain[k + 1]))
    now, end = FINE * np.arange(201), np.rint(ends / h).astype(int)
    mean, variance = np.take(mean, now), np.take(variance, now)
    added = q * cumulative_trapezoid(np.exp(-2 * log_flow), t, initial=0)
    flow = np.exp(log_flow[end] - log_flow[now])
    ahead = flow**2 * variance + np.exp(2 * log_flow[end]) * (added[end] - added[now])
    return (mean, np.sqrt(variance)), (flow * mean, np.sqrt(ahead))


def draw(number, model, gain, what, **goal):
    run = model.simulate(200, dt=H, random_state=number)
    online = bf.BranchingPredictor(dt=H, method="grid", random_state=0, **goal).fit(model)
    estimates, forecasts = [online.posterior_], [online.prediction_]
    for z in run.measurements:
        estimates.append(online.partial_fit(z).posterior_)
        forecasts.append(online.prediction_)
    ends = np.array([forecast.time for forecast in forecasts])
    exact = kalman_bucy(model, gain, run.measurements[:, 0], ends)

    layout = [["path"] * 3 + ["z"] * 2, *([f"{row}{k}" for k in SNAPSHOTS] for row in "ef")]
    figure, axes = plt.subplot_mosaic(
        layout, figsize=(12, 8), height_ratios=[2, 1, 1], layout="constrained"
    )
    axes["path"].plot(run.time, run.states, color="0.6", label="true state")
    axes["z"].plot(run.time, H * np.cumsum(run.measurements), color="0.3")
    axes["z"].set(title="what was measured, Y(t)", xlabel="t")
    rows = zip("ef", ["estimate", what], ["C0", "C1"], [estimates, forecasts], exact, strict=True)
    for row, label, color, posteriors, (mean, std) in rows:
        ours = np.array([posterior.mean[0] for posterior in posteriors])
        error = np.sqrt(np.mean(((ours - mean) / std) ** 2))
        print(f"Example {number}, {label}: {error:.3f} sd from Kalman–Bucy")
        axes["path"].plot(TIMES, ours, color=color, lw=3, label=label)
        axes["path"].plot(TIMES, mean, "k--", lw=1, label="Kalman–Bucy" if row == "f" else None)
        for k in SNAPSHOTS:
            ax = axes[f"{row}{k}"]
            heights, edges = posteriors[k].histogram(30, range=mean[k] + std[k] * np.array([-4, 4]))
            ax.stairs(heights, edges, fill=True, color=color)
            ax.plot(edges, stats.norm.pdf(edges, mean[k], std[k]), "k--", lw=1)
            ax.set(title=f"X({posteriors[k].time:g}) at t = {TIMES[k]:g}", yticks=[])
            ax.locator_params("x", nbins=3)
    axes["path"].set(title=f"Example {number}", xlabel="t")
    axes["path"].legend()
    figure.savefig(f"worked_example_{number}.png", dpi=100)
    print(f"Saved worked_example_{number}.png")


draw(
    1, bf.catalog.worked_example_1(), lambda t: np.sin(20 * t), "forecast of X(1)", target_time=1.0
)
draw(
    2,
    bf.catalog.worked_example_2(),
    np.ones_like,
    "forecast 0.25 ahead",
    horizon=lambda t: min(0.25, 1 - t),
)
