"""Time BranchingFilter against a hand-written NumPy filter on the double well.

Both use one thread, independent draws and Euler steps, and find the mean, the variance and the
log-likelihood at every step. Run: python benchmarks/against_numpy.py
"""

import time

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

import branchfilter as bf

SIZE, N_STEPS, H, DEPTH, NOISE, ROUNDS = 16_384, 1000, 0.01, 4.0, 5.0, 9

MODEL = bf.Model(
    drift=lambda x: DEPTH * (x - x**3),
    diffusion=1.0,
    initial=stats.norm(0.0, 1.0),
    sensor=bf.SampledSensor(lambda x: x, NOISE),
)


def numpy_filter(z, seed):
    """Work in place, with NumPy's quickest generator and a linear-time resampler."""
    rng = np.random.Generator(np.random.SFC64(seed))
    x, work = rng.standard_normal(SIZE), np.empty(SIZE)
    log_weights, weights = np.zeros(SIZE), np.ones(SIZE)
    means, variances = np.empty((2, len(z)))
    log_likelihood, total = -len(z) * np.log(NOISE * np.sqrt(2 * np.pi)), SIZE
    for k, measured in enumerate(z):
        if k:
            np.multiply(x, x, out=work)
            work *= -DEPTH * H
            work += 1 + DEPTH * H
            x *= work
            rng.standard_normal(out=work)
            work *= np.sqrt(H)
            x += work
        np.subtract(x, measured, out=work)
        work *= work
        work *= -0.5 / NOISE**2
        log_weights += work
        peak = log_weights.max()
        log_weights -= peak
        np.exp(log_weights, out=weights)
        before, total = total, weights.sum()
        log_likelihood += peak + np.log(total / before)
        means[k] = weights @ x / total
        np.subtract(x, means[k], out=work)
        work *= work
        variances[k] = weights @ work / total
        if total**2 < 0.5 * SIZE * (weights @ weights):
            born = np.minimum(np.cumsum(weights) * (SIZE / total) + rng.random(), SIZE).astype(int)
            born[-1] = SIZE
            x = np.repeat(x, np.diff(born, prepend=0))
            log_weights[:], total = 0.0, SIZE
    return means, np.sqrt(variances), log_likelihood


def branching_filter(z, seed):
    settings = {"dt": H, "max_step": H, "scheme": "euler", "sampling": "random", "n_threads": 1}
    online = bf.BranchingFilter(MODEL, n_trajectories=SIZE, random_state=seed, **settings)
    estimates = online.estimate(z)
    return estimates.mean[:, 0], estimates.std[:, 0], estimates.log_likelihood


def main():
    z = MODEL.simulate(N_STEPS, dt=H, random_state=0).measurements[:, 0]
    seconds, answers = {numpy_filter: [], branching_filter: []}, {}
    with threadpool_limits(1):
        for seed in range(ROUNDS):  # in turn, so that a slow spell of the machine hits both
            for run, times in seconds.items():
                started = time.perf_counter()
                answers[run] = run(z, seed)
                times.append(time.perf_counter() - started)
    (mean, std, score), (our_mean, _, our_score) = answers.values()
    gap = np.sqrt(np.mean(((mean - our_mean) / std) ** 2))
    if not (gap < 0.05 and abs(score - our_score) < 0.5):
        raise SystemExit(f"The filters disagree: by {gap} sd, and {score} against {our_score}.")
    bf.show_versions()
    print(f"\nThe means agree to {gap:.3f} sd. Median ns per trajectory and step:")
    for run, times in seconds.items():
        print(f"{run.__name__:>18} {np.median(times) / (SIZE * N_STEPS) * 1e9:6.1f}")
    print(f"{'ratio':>18} {np.median(np.divide(*seconds.values())):6.2f}")


if __name__ == "__main__":
    main()
