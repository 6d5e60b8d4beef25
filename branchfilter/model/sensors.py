"""The three kinds of sensor, as users write them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from .component import Component


class Sensor(Component):
    """What says how a measurement depends on the state."""

    names: Sequence[str] | None


class ContinuousSensor(Sensor):
    """A sensor that integrates: dY = signal dt + noise dV.

    A measurement is z = ΔY / Δt over the interval that ends at its time: the average signal,
    plus normal noise of covariance ``noise @ noise.T / Δt``.

    Parameters
    ----------
    signal : callable
        Returns a number or an array of shape (m,).
    noise : float, array of shape (m,) or (m, d), or callable
        A factor like a standard deviation: times the identity, a diagonal, or in full.
    names : sequence of length m, optional
        The columns of a table that hold the measurement.
    """

    def __init__(self, signal: Any, noise: Any, *, names: Sequence[str] | None = None) -> None:
        self.signal = signal
        self.noise = noise
        self.names = names


class SampledSensor(Sensor):
    """A sensor that reads the signal at an instant: z = signal + noise @ e.

    Parameters
    ----------
    signal, noise, names
        As for `ContinuousSensor`.
    df : float, optional
        With it, the noise is multivariate Student-t with so many degrees of freedom, and
        ``noise @ noise.T`` is its scale matrix. Otherwise the noise is normal.
    angles : sequence of int or str
        The components, by position or name, that are angles in radians and wrap at ±π.
    """

    def __init__(
        self,
        signal: Any,
        noise: Any,
        *,
        df: float | None = None,
        angles: Sequence[int | str] = (),
        names: Sequence[str] | None = None,
    ) -> None:
        self.signal = signal
        self.noise = noise
        self.df = df
        self.angles = angles
        self.names = names


class LikelihoodSensor(Sensor):
    """Any sensor, given by the log-density of its measurement at an instant.

    Parameters
    ----------
    log_density : callable
        Also asks for ``z``, of shape (size,). Returns a number, or one term per component of
        ``z``. Terms are added up, and those of components that were not measured are left out.
        A function that returns one number for several components sees those as NaN.
    size : int
        The number of components of a measurement.
    sample : callable, optional
        Draws a measurement, for `Model.simulate`, and for forecasts of the measurement, residuals
        and a gate. It may also ask for ``rng`` (or ``random_state``), a numpy Generator, or for
        ``normal`` and ``uniform``, each `size` fresh draws. It returns the measurement, or a
        frozen distribution of it.
    names : sequence of length size, optional
        The columns of a table that hold the measurement.
    """

    def __init__(
        self,
        log_density: Callable[..., Any],
        *,
        size: int = 1,
        sample: Callable[..., Any] | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        self.log_density = log_density
        self.size = size
        self.sample = sample
        self.names = names
