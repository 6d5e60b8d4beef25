"""pypomp's own Dhaka model, in its default float32."""

from functools import cache

import jax
import pypomp

_model = cache(pypomp.models.dhaka)


def score(name, z, size, seed):
    _model().pfilter(size, key=jax.random.key(seed))
    return float(_model().results_history[-1].logLiks.sum())
