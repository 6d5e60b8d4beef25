"""What a Gaussian smoother remembers of earlier nodes. See `smoothing.Window`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from .solver import Belief, Link

#: How much rounding errors may grow before the differential form starts afresh.
_MOST_GROWTH = 1e5


class Relation(NamedTuple):
    """A vector, or a stack of them, as `mean` + `slopes` u + noise; u is the present state's."""

    mean: Array
    slopes: Array
    covariance: Array

    @classmethod
    def of_present(cls, belief: Belief) -> Relation:
        """Return the relation of the present state itself."""
        return cls(belief.mean, belief.factor, np.zeros_like(belief.factor))

    def through(self, link: Link) -> Relation:
        """Return the relation one row later: Demin's fixed-point equations over one interval."""
        added = self.slopes @ link.covariance @ self.slopes.swapaxes(-1, -2)
        covariance = link.shrink * (self.covariance + added)
        return Relation(self.mean + self.slopes @ link.shift, self.slopes @ link.slopes, covariance)

    def moments(self) -> tuple[Array, Array]:
        """Return the mean and the covariance, given all data so far."""
        covariance = self.slopes @ self.slopes.T + self.covariance
        return self.mean, (covariance + covariance.T) / 2


class Bank(NamedTuple):
    """One fixed-point smoother for each node."""

    nodes: Relation

    @classmethod
    def of_present(cls, belief: Belief) -> Bank:
        """Return the window whose one node is the present."""
        return cls(Relation(*(part[None] for part in Relation.of_present(belief))))

    def moved(self, link: Link, adds_node: bool, n_dropped: int) -> Bank:
        """Return the window one row later."""
        nodes = self.nodes.through(link)
        if adds_node:
            pairs = zip(nodes, Bank.of_present(link.after).nodes, strict=True)
            nodes = Relation(*map(np.concatenate, pairs))
        return Bank(Relation(*(part[n_dropped:] for part in nodes)))

    def read(self, first: int, last: int) -> Iterator[tuple[Array, Array]]:
        """Yield the moments of some nodes."""
        for index in range(first, last):
            yield Relation(*(part[index] for part in self.nodes)).moments()

    def to_arrays(self) -> dict[str, Any]:
        """Return the window as named arrays."""
        return self.nodes._asdict()

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Bank:
        """Return the window that gave the arrays."""
        return cls(Relation(*(arrays[name] for name in Relation._fields)))


class Differential(NamedTuple):
    """Demin's fixed-lag equations: only the oldest node is smoothed, and it moves with time.

    Moving it on undoes the oldest link, and that is the unstable term of those equations. So
    the growth of rounding errors is tracked, and a fixed-point smoother restarts them.
    """

    oldest: Belief
    links: tuple[Link, ...]
    standardised: Relation  # the oldest node's u
    growth: float

    @classmethod
    def of_present(cls, belief: Belief) -> Differential:
        """Return the window whose one node is the present."""
        return cls(belief, (), _composed((), len(belief.mean)), 1.0)

    def moved(self, link: Link, adds_node: bool, n_dropped: int) -> Differential:
        """Return the window one row later."""
        links, relation, growth = (*self.links, link), self.standardised.through(link), self.growth
        for k, undone in enumerate(links[:n_dropped]):
            left, scales, right = np.linalg.svd(undone.slopes)
            growth /= max(scales[-1], 1e-100) ** 2
            if growth > _MOST_GROWTH:
                relation, growth = _composed(links[n_dropped:], len(scales)), 1.0
                break
            inverse = (right.T / scales) @ left.T
            shrunk = undone.covariance * np.prod([later.shrink for later in links[k:]])
            relation = Relation(
                inverse @ (relation.mean - undone.shift),
                inverse @ relation.slopes,
                inverse @ (relation.covariance - shrunk) @ inverse.T,
            )
        oldest = links[n_dropped - 1].after if n_dropped else self.oldest
        return Differential(oldest, links[n_dropped:], relation, growth)

    def read(self, first: int, last: int) -> Iterator[tuple[Array, Array]]:
        """Yield the moments of some nodes."""
        if (first, last) == (0, 1):
            yield _unstandardised(self.oldest, *self.standardised.moments())
        elif first < last:
            yield from smooth_backwards(self.oldest, self.links)[first:last]

    def to_arrays(self) -> dict[str, Any]:
        """Return the window as named arrays."""
        links = np.array([link.packed() for link in self.links])
        own = {"oldest": self.oldest.packed, "links": links, "growth": np.asarray(self.growth)}
        return self.standardised._asdict() | own

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Differential:
        """Return the window that gave the arrays."""
        relation = Relation(*(arrays[name] for name in Relation._fields))
        links = tuple(Link.unpacked(row, len(relation.mean)) for row in arrays["links"])
        return cls(Belief(arrays["oldest"], np.inf), links, relation, arrays["growth"].item())


def smooth_backwards(start: Belief, links: Sequence[Link]) -> list[tuple[Array, Array]]:
    """Return the moments at the start and after each link, given all of them."""
    n = len(start.mean)
    mean, covariance, shrink = np.zeros(n), np.eye(n), 1.0
    found = []
    for link in reversed(links):
        found.append(_unstandardised(link.after, mean, covariance))
        shrink *= link.shrink
        mean = link.shift + link.slopes @ mean
        covariance = link.slopes @ covariance @ link.slopes.T + shrink * link.covariance
    return [_unstandardised(start, mean, covariance), *reversed(found)]


def _composed(links: Sequence[Link], n: int) -> Relation:
    return reduce(Relation.through, links, Relation(np.zeros(n), np.eye(n), np.zeros((n, n))))


def _unstandardised(belief: Belief, mean: Array, covariance: Array) -> tuple[Array, Array]:
    factor = belief.factor
    covariance = factor @ covariance @ factor.T
    return belief.mean + factor @ mean, (covariance + covariance.T) / 2
