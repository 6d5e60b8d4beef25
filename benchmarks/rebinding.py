"""What a new value of a parameter costs, against binding the model from nothing."""

import time
import warnings
from itertools import count

import branchfilter as bf
from branchfilter.compiler import reuse
from branchfilter.compiler.binding import recognition

CASES = {
    "volatility, 200 trajectories": (bf.catalog.stochastic_volatility(), "sigma", 1.0, 200),
    "Lorenz-63, 200 trajectories": (bf.catalog.lorenz63(), "beta", 0.01, 200),
    "radar, Kalman filter": (bf.catalog.coordinated_turn(), "turn_sigma", 0.5, None),
}


def milliseconds(model, name, dt, size, n_rows=200, n_runs=30):
    """Return the quickest `score` after `set_params`: with nothing kept, and as it is."""
    z = model.simulate(n_rows, dt=dt, random_state=0).measurements
    online = bf.KalmanFilter(model, dt=dt)
    if size:
        online = bf.BranchingFilter(model, dt=dt, n_trajectories=size, random_state=0)
    values = (model.params[name] * (1 + 1e-4 * k) for k in count(1))
    times = [], []
    for _ in range(n_runs):
        reuse._cache.cache_clear()
        recognition._passed.cache_clear()
        for own in times:
            started = time.perf_counter()
            online.set_params(**{f"model__{name}": next(values)}).score(z)
            own.append(1e3 * (time.perf_counter() - started))
    return map(min, times)


def main():
    warnings.simplefilter("ignore", bf.BranchFilterWarning)  # so few trajectories rightly warn
    print("| 200 rows | A first model, ms | A new value, ms | Ratio |\n" + "|---" * 4 + "|")
    for label, case in CASES.items():
        first, again = milliseconds(*case)
        print(f"| {label} | {first:.1f} | {again:.1f} | {first / again:.1f} |")


if __name__ == "__main__":
    main()
