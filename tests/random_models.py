"""Seeded random models, with data and exact answers that owe nothing to branchfilter."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats
from scipy.linalg import expm

import branchfilter as bf
from references import Exact


class Problem(NamedTuple):
    kind: str
    model: bf.Model
    times: np.ndarray  # (K,)
    z: np.ndarray  # (K, m)
    exact: Exact


def problem(seed, refinement=1):
    """Every third seed is nonlinear. A `refinement` of 2 solves those on a finer, wider grid."""
    rng = np.random.default_rng(seed)
    return _nonlinear(rng, refinement) if seed % 3 == 2 else _linear(rng)


def error(mean, exact):
    """The RMS error of the mean, in sd. A spread below a millionth of the values counts as none."""
    size = np.sqrt(np.mean(exact.mean**2 + exact.std**2, axis=0))
    is_unknown = exact.std > 1e-6 * size
    errors = (mean - exact.mean)[is_unknown] / exact.std[is_unknown]
    return float(np.sqrt(np.sum(errors**2) / max(len(errors), 1)))


def _between(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _ticks(rng):
    """Return the intervals before the rows, in halves of the usual spacing."""
    count = int(_between(rng, 20, 151))
    ticks = rng.integers(1, 4, count) if rng.random() < 0.4 else np.full(count, 2)
    if rng.random() < 0.25:
        ticks[rng.integers(1, count, 2)] = rng.integers(8, 40, 2)
    return ticks


def _holes(rng, shape):
    is_missing = np.zeros(shape, bool)
    if rng.random() < 0.3:
        first = rng.integers(shape[0])
        is_missing = rng.random(shape) < 0.15
        is_missing[first : first + shape[0] // 8] = True
    return is_missing


# A linear model is made with rows about 1 apart and states of about 1, and then given units.


def _dynamics(rng, n, span):
    """Return the slopes, each component's noise, and the rate at which forces act on it."""
    slopes, noise, rates, i = np.zeros((n, n)), np.zeros(n), np.zeros(n), 0
    while i < n:
        shapes = ["decay", "decay", "walk"] + ["oscillator", "oscillator", "track"] * (i + 1 < n)
        shape, last = rng.choice(shapes), i
        if shape == "decay":
            rate = _between(rng, 0.005, 30)
            slopes[i, i], noise[i] = -rate, np.sqrt(2 * rate)
        elif shape == "walk":
            rate, noise[i] = 3 / span, _between(rng, 0.03, 0.5)
        elif shape == "track":
            rate, last = _between(rng, 1, 4) / span, i + 1
            slopes[i, last], noise[last] = rate, np.sqrt(rate) * _between(rng, 0.5, 3)
        else:
            rate, damping, last = _between(rng, 0.05, 8), _between(rng, 0.01, 0.7), i + 1
            friction = 2 * damping * rate
            slopes[i, last], slopes[last, i] = rate, -rate
            slopes[last, last] = -friction * (rng.random() < 0.8)
            noise[last] = np.sqrt(2 * (friction if slopes[last, last] else 1 / span))
        if i and rng.random() < 0.6:
            slopes[last, rng.integers(i)] = rate * rng.uniform(-1, 1)
        rates[last], i = max(rate, 1 / span), last + 1
    return slopes, noise, rates


class _Forcing(NamedTuple):
    """A function of time that is level + swing * sin(frequency t) from `ons` to `offs`, else 0."""

    name: str
    function: object
    ons: np.ndarray
    offs: np.ndarray
    level: float = 1.0
    swing: float = 0.0
    frequency: float = 0.0


def _forcing(rng, span, unit):
    """The `function` takes the model's time, in which rows are `unit` apart."""
    name = rng.choice(["", "smooth", "dose", "pulses", "arches"], p=[0.5, 0.2, 0.1, 0.1, 0.1])
    if name == "":
        return _Forcing("", None, np.empty(0), np.empty(0))
    if name == "smooth":
        w = _between(rng, 0.05, 6)
        return _Forcing(name, lambda t: np.sin(w / unit * t), [0.0], [span], 0.0, 1.0, w)
    width = _between(rng, 0.05, 3)
    height = max(1, 1 / width)
    if name == "dose":
        on = rng.uniform(0.1, 0.8) * span
        first, last = on * unit, (on + width) * unit
        dose = lambda t: np.where((t >= first) & (t < last), height, 0.0)
        return _Forcing(name, dose, [on], [on + width], height)
    period = rng.uniform(7, 25)
    starts = np.arange(0, span, period)
    if name == "pulses":
        pulses = lambda t: height * (t % (period * unit) < width * unit)
        return _Forcing(name, pulses, starts, starts + width, height)
    w = 2 * np.pi / period
    cut, ons = np.cos(w * width / 2), starts + period / 4 - width / 2
    swing = height / (1 - cut)
    arches = lambda t: swing * np.maximum(np.sin(w / unit * t) - cut, 0.0)
    return _Forcing(name, arches, ons, ons + width, -swing * cut, swing, w)


def _flows(slopes, diffusion, lengths):
    """Return the flow and the added covariance over each length, by Van Loan's method.

    That overflows on a stiff system, so it is used on a short step which is then doubled.
    """
    n = len(slopes)
    lengths, places = np.unique(lengths, return_inverse=True)
    doublings = int(np.log2(1 + np.abs(slopes).sum() * lengths.max())) + 1
    system = np.block([[slopes, diffusion @ diffusion.T], [np.zeros((n, n)), -slopes.T]])
    short = expm(system * lengths[:, None, None] / 2**doublings)
    flow = short[:, :n, :n]
    added = short[:, :n, n:] @ flow.mT
    for _ in range(doublings):
        flow, added = flow @ flow, added + flow @ added @ flow.mT
    return flow[places], added[places]


def _pushes(slopes, push, forcing, times):
    """Return what the forcing adds over the interval before each time, of shape (K, n)."""
    n, pushes = len(slopes), np.zeros((len(times), len(slopes)))
    if not forcing.name:
        return pushes
    # Three more states make the forcing: its level, a sine and a cosine.
    system, w = np.pad(slopes, (0, 3)), forcing.frequency
    system[:n, n], system[:n, n + 1], system[n + 1, n + 2], system[n + 2, n + 1] = push, push, w, -w
    nodes = np.unique(np.clip([0, *times, *forcing.ons, *forcing.offs], 0, times[-1]))
    flows, _ = _flows(system, np.zeros((n + 3, 1)), np.diff(nodes))
    for start, middle, flow in zip(nodes, (nodes[1:] + nodes[:-1]) / 2, flows, strict=False):
        is_on = np.searchsorted(forcing.ons, middle) > np.searchsorted(forcing.offs, middle)
        wave = forcing.swing * np.array([np.sin(w * start), np.cos(w * start)])
        k = np.searchsorted(times, middle)
        pushes[k] = flow[:n] @ np.concatenate([pushes[k], is_on * np.append(forcing.level, wave)])
    return pushes


def _draw(rng, covariance):
    std = np.sqrt(covariance.diagonal().clip(0))
    scale = np.where(std > 0, std, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return std * (vectors @ (np.sqrt(values.clip(0)) * rng.normal(size=len(std))))


def _draw_and_filter(rng, mean, covariance, rows):
    """Each row is a flow, a push, an added covariance, a sensor, its noise, and what is missing."""
    x, z, means, covariances, log_likelihood = mean + _draw(rng, covariance), [], [], [], 0.0
    for flow, push, added, sensor, noise, is_missing in rows:
        x = flow @ x + push + _draw(rng, added)
        z.append(np.where(is_missing, np.nan, rng.normal(sensor @ x, noise)))
        mean, covariance = flow @ mean + push, flow @ covariance @ flow.T + added
        for j in np.flatnonzero(~is_missing):
            miss, cross = z[-1][j] - sensor[j] @ mean, covariance @ sensor[j]
            spread = sensor[j] @ cross + noise[j] ** 2
            gain = cross / spread
            kept = np.eye(len(x)) - np.outer(gain, sensor[j])
            mean = mean + gain * miss
            covariance = kept @ covariance @ kept.T + np.outer(gain, gain) * noise[j] ** 2
            log_likelihood -= (miss**2 / spread + np.log(2 * np.pi * spread)) / 2
        means.append(mean)
        covariances.append(covariance)
    return np.array(z), Exact(np.array(means), np.array(covariances), log_likelihood)


def _linear(rng):
    n, lengths = int(rng.integers(1, 5)), _ticks(rng) / 2
    if np.ptp(lengths) and rng.random() < 0.5:
        lengths = lengths * rng.uniform(0.6, 1.4, len(lengths))
    times, m = lengths.cumsum(), int(rng.integers(1, min(n, 2) + 1))
    slopes, noise, rates = _dynamics(rng, n, times[-1])
    quiet = rng.choice(["", "partly noiseless", "noiseless"], p=[0.7, 0.2, 0.1])
    if quiet == "noiseless":
        noise[:] = 0
    elif quiet and np.count_nonzero(noise) > 1:
        noise[rng.choice(np.flatnonzero(noise))] = 0
    else:
        quiet = ""
    mean, std = rng.normal(size=n), _between(rng, 0.3, 2, n)
    if noise.any() and rng.random() < 0.3:
        std *= rng.random(n) < 0.3
    has_units = rng.random() < 0.5
    units, z_units = (_between(rng, 1e-4, 1e4, size) ** has_units for size in (n, m))
    unit = float(_between(rng, 1e-2, 1e2))
    forcing, forced = _forcing(rng, times[-1], unit), rng.choice(np.flatnonzero(rates))
    push = np.eye(n)[forced] * max(rates[forced], 0.1) * rng.uniform(0.5, 3)
    signal = np.eye(n)[rng.permutation(n)[:m]]
    signal = signal + rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.25)
    blur = np.linalg.norm(signal, axis=1) * _between(rng, 0.1, 3, m)
    is_continuous = rng.random() < 0.3

    # The signal's integral rides along as m more states, which restart at each row.
    joint = np.block([[slopes, np.zeros((n, m))], [signal, np.zeros((m, m))]])
    flows, added = _flows(joint, np.diag(np.pad(noise, (0, m))), lengths)
    flows[:, :, n:] = 0
    pushes = _pushes(joint, np.pad(push, (0, m)), forcing, times)
    sensors = [
        np.eye(n + m)[n:] / h if is_continuous else np.pad(signal, [(0, 0), (0, m)])
        for h in lengths
    ]
    blurs = blur / np.sqrt(lengths[:, None]) ** is_continuous
    is_missing = _holes(rng, (len(times), m))
    rows = zip(flows, pushes, added, sensors, blurs, is_missing, strict=True)
    z, exact = _draw_and_filter(rng, np.pad(mean, (0, m)), np.diag(np.pad(std, (0, m)) ** 2), rows)

    a, b = slopes * np.outer(units, 1 / units) / unit, push * units / unit
    c, force = signal * np.outer(z_units, 1 / units), forcing.function
    model = bf.Model(
        (lambda t, x: a @ x + b * force(t)) if force else (lambda x: a @ x),
        noise * units / np.sqrt(unit),
        [stats.norm(at, s) if s else at for at, s in zip(mean * units, std * units, strict=True)],
        bf.ContinuousSensor(lambda x: c @ x, blur * z_units * np.sqrt(unit))
        if is_continuous
        else bf.SampledSensor(lambda x: c @ x, blur * z_units),
        t0=0.0,
    )
    covariance = exact.covariance[:, :n, :n] * np.outer(units, units)
    covariance[:, range(n), range(n)] = covariance.diagonal(axis1=1, axis2=2).clip(0)
    log_likelihood = exact.log_likelihood - np.sum(~is_missing * np.log(z_units))
    traits = [f"linear {n}", quiet, forcing.name, "continuous" * is_continuous]
    traits += ["known start" * (not std.all()), "mixed units" * has_units]
    exact = Exact(exact.mean[:, :n] * units, covariance, log_likelihood)
    return Problem(", ".join(filter(None, traits)), model, times * unit, z * z_units, exact)


def _scalar_dynamics(rng):
    """Return a name, the drift, the diffusion, the ends of a grid, and a usual value and spread."""
    a, s = rng.uniform(0.7, 1.5), rng.uniform(0.6, 1.0)
    choices = [
        ("wells", lambda x: 2 * a * (x - x**3), lambda x: s, (-3, 3), 0.0, 0.5),
        ("periodic", lambda x: -a * np.sin(2 * x) - 0.2 * x, lambda x: s, (-9, 9), 0.0, 1.0),
        ("saturating", lambda x: -1.5 * a * np.tanh(x), lambda x: s, (-8, 8), 0.0, 0.8),
        ("uneven noise", lambda x: -a * x, lambda x: s * (1 + np.tanh(x) / 2), (-4, 7), 0.0, 0.6),
        ("logistic", lambda x: a * x * (1 - x), lambda x: 0.3 * s * x, (0.04, 3.2), 1.0, 0.15),
    ]
    return choices[rng.integers(len(choices))]


def _scalar_sensor(rng, centre, spread):
    """Return a name, the sensor, its log-density at many states, and a way to draw from it."""
    if rng.random() < 0.25:
        usual = _between(rng, 1, 15)
        rate = lambda x: usual * np.exp(0.4 * (x - centre) / spread)
        density = lambda x, z: special.xlogy(z, rate(x)) - rate(x) - special.gammaln(z + 1)
        return "counts", bf.LikelihoodSensor(density), density, lambda x: rng.poisson(rate(x))
    curves = {
        "direct": lambda u: u,
        "cubic": lambda u: u + 0.03 * u**3,
        "square": lambda u: 0.25 * (u + 1) ** 2,
        "sine": lambda u: 1.5 * np.sin(u),
        "clipped": lambda u: 2 * np.tanh(u / 2),
    }
    name, noise = rng.choice(list(curves)), _between(rng, 0.2, 2)
    signal = lambda x: curves[name]((x - centre) / spread)
    density = lambda x, z: stats.norm.logpdf(z, signal(x), noise)
    return name, bf.SampledSensor(signal, noise), density, lambda x: rng.normal(signal(x), noise)


def _transition(points, drift, diffusion, length):
    """Solve the Fokker–Planck equation with differences of the sixth order. Rows are starts."""
    h, bands = points[1] - points[0], [np.eye(len(points), k=k) for k in range(-3, 4)]
    slope = np.tensordot([-1, 9, -45, 0, 45, -9, 1], bands, 1) / (60 * h)
    bend = np.tensordot([2, -27, 270, -490, 270, -27, 2], bands, 1) / (180 * h**2)
    here = points[:, None]
    transition = expm((drift(here) * slope + diffusion(here) ** 2 / 2 * bend) * length)
    return np.where(np.abs(transition) > 1e-30, transition, 0)


def _nonlinear(rng, refinement):
    name, drift, diffusion, (low, high), centre, spread = _scalar_dynamics(rng)
    seen, sensor, log_density, measure = _scalar_sensor(rng, centre, spread)
    ticks, tick = _ticks(rng), _between(rng, 0.05, 0.5)
    initial = stats.norm(centre + spread * rng.uniform(-1, 1), spread * rng.uniform(0.4, 0.9))

    # The grid resolves the noise of one tick and the sensor, so a chain on it stands for the path.
    points = np.linspace(low, high, 281)
    transition = _transition(points, drift, diffusion, tick)
    masses, z = initial.pdf(points), []
    for count in ticks:
        for _ in range(count):
            masses = masses @ transition
        below = masses.clip(0).cumsum()
        place = np.searchsorted(below, rng.random() * below[-1])
        masses = 1.0 * (points == points[place])
        z.append(measure(points[place]))
    z = np.where(_holes(rng, (len(z), 1)), np.nan, np.array(z)[:, None])

    if refinement > 1:
        margin = (high - low) / 10
        points = np.linspace(low / 2 if low > 0 else low - margin, high + margin, 337 * refinement)
        transition = _transition(points, drift, diffusion, tick)
    likelihoods = np.where(np.isnan(z), 1, np.exp(log_density(points, z)))
    masses, history, log_likelihood = initial.pdf(points) * (points[1] - points[0]), [], 0.0
    for count, likelihood in zip(ticks, likelihoods, strict=True):
        for _ in range(count):
            masses = masses @ transition
        masses = masses * likelihood
        log_likelihood += np.log(masses.sum())
        masses = masses / masses.sum()
        history.append(masses)
    mean = np.array(history) @ points
    variance = np.array(history) @ points**2 - mean**2
    exact = Exact(mean[:, None], variance[:, None, None], log_likelihood)
    model = bf.Model(drift, diffusion, initial, sensor, t0=0.0)
    return Problem(f"nonlinear, {name}, {seen}", model, ticks.cumsum() * tick, z, exact)
