"""The distribution of the state at one moment."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Array, Seed, Text, abridged, draw_key, positive_integer, require_memory
from .._sklearn.reprs import as_call
from . import circle


def quantile_levels(q: ArrayLike, name: str) -> Array:
    """Return probabilities as an array, if they are a number or a list between 0 and 1."""
    levels = np.asarray(q, dtype=float)
    if levels.ndim > 1 or not ((levels >= 0) & (levels <= 1)).all():
        raise ValueError(
            f"{name} must be a probability from 0 to 1, or a list of them; got {abridged(q)}."
        )
    return levels


def listed_levels(quantiles: ArrayLike | None) -> Array | None:
    """Return the argument `quantiles` as a 1-D array, if it was given."""
    return None if quantiles is None else quantile_levels(quantiles, "quantiles").reshape(-1)


def component_position(component: int | str | None, names: list[Any]) -> int:
    """Return the position of a component that is given by position or by name."""
    n = len(names)
    if component is None and n == 1:
        return 0
    if isinstance(component, Integral) and -n <= int(component) < n:
        return int(component) % n
    if component in names:
        return names.index(component)
    raise ValueError(
        f"component must be a position from 0 to {n - 1} or one of {abridged(names)}; got "
        f"{abridged(component)}."
    )


class Posterior(ABC):
    """The distribution of the state at one moment, given the measurements.

    It is a snapshot: later measurements do not change it. Where a method takes `component`,
    that is a position or one of the model's `state_names`.

    For the model's `angles`, `mean` is the circular mean, and `covariance` is taken about it.
    Quantiles, `cdf` and a histogram's default edges run over the turn from ``mean - π`` to
    ``mean + π``, so they may pass ±π. All other angles that it returns lie within ±π, and those
    that it is given may be on any turn.

    Attributes
    ----------
    time : float or date
    mean : ndarray of shape (n,)
    covariance : ndarray of shape (n, n)
    state_names : list of length n
    """

    #: For a smoothed ensemble, the effective number of distinct trajectories behind it.
    _n_ancestors = np.inf
    #: As in `StateSpace`. Older pickles lack them.
    _angles: tuple[int, ...] = ()
    _limits: Mapping[int, tuple[float, float]] = MappingProxyType({})

    def __init__(self, time: Any, mean: Array, covariance: Array, names: Sequence[Any]) -> None:
        self.time = time
        self.mean = mean.copy()
        self.covariance = covariance.copy()
        self.state_names = list(names)

    def __repr__(self) -> str:
        time = float(f"{self.time:.15g}") if isinstance(self.time, float) else self.time
        with np.printoptions(precision=4, threshold=6, edgeitems=2, linewidth=200):
            shown = {"time": time, "mean": self.mean, "std": self.std}
            return as_call("Posterior", {name: Text(value) for name, value in shown.items()})

    @property
    def std(self) -> Array:
        """The standard deviation of each component, of shape (n,)."""
        return np.sqrt(self.covariance.diagonal())

    def quantile(self, q: ArrayLike) -> Array:
        """Return quantiles of each component.

        Parameters
        ----------
        q : float or array of shape (Q,)
            Probabilities; 0.5 gives the median.

        Returns
        -------
        ndarray of shape (n,) or (Q, n)
        """
        return self._quantile(quantile_levels(q, "q"))

    def cdf(self, x: ArrayLike, component: int | str | None = None) -> Array:
        """Return the probability that a component is at most `x`.

        For an angle, it is that of the arc from the point opposite the mean up to `x`.

        Parameters
        ----------
        x : float or array
            Without `component`, its last axis runs over the n components, so that
            ``cdf(quantile(q))`` gives q back.
        component : int or str, optional

        Returns
        -------
        ndarray
            The shape of `x`, broadcast against (n,) if no `component` is given.
        """
        points, n = np.asarray(x, dtype=float), len(self.mean)
        if component is not None:
            return self._cdf_on_turn(points, self._position(component))
        if n == 1:
            return self._cdf_on_turn(np.atleast_1d(points), 0)
        if points.shape[-1:] not in ((), (1,), (n,)):
            raise ValueError(
                f"x has shape {points.shape}, and the state has {n} components. Give a value for "
                "each, or choose one with component=."
            )
        points = points + np.zeros(n)
        return np.stack([self._cdf_on_turn(points[..., i], i) for i in range(n)], axis=-1)

    def density(self, x: ArrayLike, component: int | str | None = None) -> Array:
        """Return the marginal density of one component; for an ensemble, a kernel estimate.

        That estimate is 0 beyond the model's `limits` and beyond the ensemble's own edges. It
        leaves out a value with a probability of its own, such as a limit at which trajectories
        rest; `cdf` and `histogram` count those.

        Parameters
        ----------
        x : float or array
        component : int or str
            May be left out if the state has only one.

        Returns
        -------
        ndarray with the shape of `x`
        """
        position = self._position(component)
        if self._is_known(position):
            raise ValueError(
                f"{self.state_names[position]} is known exactly ({self.mean[position]:g}), so it "
                "has no density."
            )
        points = np.asarray(x, dtype=float)
        return self._density(
            np.asarray(points - circle.TURN * self._turns(points, position)), position
        )

    def histogram(
        self,
        bins: int | ArrayLike = 50,
        component: int | str | None = None,
        range: tuple[float, float] | None = None,
    ) -> tuple[Array, Array]:
        """Return a histogram of one component.

        Parameters
        ----------
        bins : int or array of shape (B + 1,)
            The number of equal bins, or their edges.
        component : int or str
            May be left out if the state has only one.
        range : (float, float), optional
            The outer edges. By default they leave out at most 1e-9 of the probability.

        Returns
        -------
        density : ndarray of shape (B,)
            Each bin's probability over its width.
        edges : ndarray of shape (B + 1,)
        """
        position = self._position(component)
        ends = self._quantile(np.array([5e-10, 1 - 5e-10]))[:, position]
        if isinstance(bins, str):
            raise ValueError(f"bins must be a number or an array of edges; got {abridged(bins)}.")
        edges = np.histogram_bin_edges(ends, np.asarray(bins)[()], range).astype(float)
        # As in NumPy, a bin holds its left edge, and the last one its right edge too.
        turns = self._turns(edges, position)
        places = edges - circle.TURN * turns
        places[:-1] = np.nextafter(places[:-1], -np.inf)
        below = turns + self._cdf(places, position)
        return np.diff(below) / np.diff(edges), edges

    def mode(self) -> Array:
        """Return the most probable state, of shape (n,).

        For an ensemble this is the highest peak of a kernel estimate of the joint density, and
        is noisier than the mean. A single value that holds about a tenth of the probability or
        more, such as a limit at which trajectories rest, counts as the highest.
        """
        return circle.wrapped(self._mode(), self._angles)

    def sample(self, size: int = 1, random_state: Seed = None) -> Array:
        """Return independent draws.

        Parameters
        ----------
        size : int
        random_state : int, Generator, RandomState or None

        Returns
        -------
        ndarray of shape (size, n)
        """
        size = positive_integer(size, "size")
        require_memory(size * (len(self.mean) + 2), f"size={size:,}", "Draw fewer at a time.")
        draws = self._sample(size, np.random.default_rng(draw_key(random_state)))
        return circle.wrapped(draws, self._angles)

    def probability(self, event: Callable[[Array], Any]) -> float:
        """Return the probability of an event.

        Parameters
        ----------
        event : callable
            Takes one state, of shape (n,), and returns True or False: ``lambda x: x[0] > 0``.
        """
        states, weights = self._points()
        outcomes = np.array([event(state) for state in circle.wrapped(states, self._angles)])
        if outcomes.size != len(weights) or not np.isin(outcomes, (0, 1)).all():
            raise ValueError(
                f"event must return one True or False for a state; it returned {outcomes[0]!r}. "
                "Pick a component, as in lambda x: x[0] > 0, or use np.all."
            )
        return float(weights[outcomes.ravel() == 1].sum() / weights.sum())

    def _position(self, component: int | str | None) -> int:
        return component_position(component, self.state_names)

    def _is_known(self, position: int) -> bool:
        return bool(self.std[position] <= 1e-14 * abs(self.mean[position]))

    def _turns(self, points: Array, position: int) -> Array:
        """Return by how many whole turns each point is off the mean's; 0 if it is no angle."""
        if position in self._angles:
            return circle.turns_from(self.mean[position], points)
        return np.zeros_like(points)

    def _cdf_on_turn(self, points: Array, position: int) -> Array:
        return self._cdf(points - circle.TURN * self._turns(points, position), position)

    @abstractmethod
    def _mode(self) -> Array: ...

    @abstractmethod
    def _quantile(self, levels: Array) -> Array: ...

    @abstractmethod
    def _cdf(self, points: Array, position: int) -> Array: ...

    @abstractmethod
    def _density(self, points: Array, position: int) -> Array: ...

    @abstractmethod
    def _sample(self, size: int, rng: np.random.Generator) -> Array: ...

    @abstractmethod
    def _points(self) -> tuple[Array, Array]:
        """Return states, (M, n), and weights, (M,), that stand for the distribution."""
