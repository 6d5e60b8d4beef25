"""pypomp's own Dhaka model, in its default float32."""

from functools import cache

import jax
import numpy as np
import pypomp

_model = cache(pypomp.models.dhaka)
FITTED = ["gamma", "epsilon", "m", "sigma", "tau", "beta_trend"]
FITTED += [f"{name}{k}" for name in ("bs", "omegas") for k in range(1, 7)]
SCALES = np.array([1, 3, *[1] * 16])  # our r is three times its epsilon


def score(name, z, size, seed):
    _model().pfilter(size, key=jax.random.key(seed))
    return float(_model().results_history[-1].logLiks.sum())


def iterate(name, start, size, n_passes, last_share, seed):
    """Run `mif` from a start, and return each pass's estimate.

    The perturbations start at the customary 0.02, and end at `last_share` of that.
    """
    model, start = pypomp.models.dhaka(), start / SCALES
    theta = model.theta[0] | dict(zip(FITTED, start.tolist(), strict=True))
    sds = {key: 0.02 * (key in FITTED) for key in theta}
    walk = pypomp.RWSigma(sds).geometric_cooling(last_share ** (50 / n_passes))
    model.mif(size, n_passes, walk, key=jax.random.key(seed), theta=pypomp.PompParameters(theta))
    return model.traces()[FITTED].to_numpy()[1:] * SCALES
