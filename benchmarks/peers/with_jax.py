"""By hand in JAX: float64, the whole series in one compiled scan."""

import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from problems import JUMP_RATE, JUMP_STD, PROBLEMS, drift, log_likelihood

jax.config.update("jax_enable_x64", True)


@partial(jax.jit, static_argnums=(0, 2))
def run_all(name, z, size, key):
    problem = PROBLEMS[name]
    noisy = [i for i, sigma in enumerate(problem.sigma) if sigma]

    def move(x, key):
        keys = jax.random.split(key, 4)
        x = [value + problem.h * f for value, f in zip(x, drift(name, x), strict=True)]
        for i, draws in zip(noisy, jax.random.normal(keys[0], (len(noisy), size)), strict=True):
            x[i] += problem.sigma[i] * problem.h**0.5 * draws
        if name == "jumps":  # all the ensemble's jumps at once, dealt out at random
            expected = JUMP_RATE * problem.h * size
            room = int(expected + 8 * expected**0.5 + 8)
            happen = jnp.arange(room) < jax.random.poisson(keys[1], expected)
            sizes = happen * JUMP_STD * jax.random.normal(keys[2], (room,))
            x[0] = x[0].at[jax.random.randint(keys[3], (room,), 0, size)].add(sizes)
        return x, None

    def weigh(x, log_weights, measured):
        log_weights += log_likelihood(name, x, measured, jnp)
        peak = log_weights.max()
        weights = jnp.exp(log_weights - peak)
        term, weights = peak + jnp.log(weights.sum()), weights / weights.sum()
        mean = jnp.stack(x) @ weights
        spread = jnp.stack(x) - mean[:, None]
        return (x, log_weights - term, weights), (mean, (spread * weights) @ spread.T, term)

    def resample(x, log_weights, weights, key):
        born = (jnp.cumsum(weights[:-1]) * size + jax.random.uniform(key)).astype(jnp.int32)
        parents = jnp.cumsum(jnp.zeros(size, jnp.int32).at[born].add(1, mode="drop"))
        return [value[parents] for value in x], jnp.full(size, -np.log(size))

    def take(state, given):
        (measured, key), weights = given, state[2]
        keys = jax.random.split(key, problem.steps + 1)
        is_due = 0.5 * size * (weights @ weights) > 1
        x, log_weights = jax.lax.cond(is_due, resample, lambda *a: a[:2], *state, keys[0])
        return weigh(jax.lax.scan(move, x, keys[1:])[0], log_weights, measured)

    keys = jax.random.split(key, len(z))
    draws = jax.random.normal(keys[0], (len(problem.mean), size))
    x = [mean + std * row for mean, std, row in zip(problem.mean, problem.std, draws, strict=True)]
    state, first = weigh(x, jnp.full(size, -np.log(size)), z[0])
    rest = jax.lax.scan(take, state, (z[1:], keys[1:]))[1]
    return [jnp.concatenate([a[None], b]) for a, b in zip(first, rest, strict=True)]


def run(name, z, size, seed):
    means, covariances, terms = map(np.asarray, run_all(name, z, size, jax.random.key(seed)))
    return means, np.sqrt(covariances.diagonal(axis1=1, axis2=2)), terms.sum()


def compile_seconds(name, z, size):
    key = jax.random.key(0)
    jax.clear_caches()
    started = time.perf_counter()
    run_all.lower(name, z, size, key).compile()
    return time.perf_counter() - started
