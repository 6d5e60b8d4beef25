"""Jumps in the state, as users write them."""

from __future__ import annotations

from typing import Any

from .component import Component


class Jumps(Component):
    """Jumps that arrive at random times and add to the state. Several may fall in one step.

    Parameters
    ----------
    rate : float or callable
        The expected number per unit of time. As a function it may depend on time and state.
    size : distribution, list, array of shape (n,), or callable
        What a jump adds: any of the forms of `Model`'s ``initial``, or a function of time and
        state that may also ask for ``normal`` and ``uniform``, each n fresh standard draws.

    Examples
    --------
    >>> import branchfilter as bf
    >>> crashes = bf.Jumps(rate=lambda x: 0.1 * abs(x), size=lambda x, uniform: -x * uniform)
    """

    def __init__(self, rate: Any, size: Any) -> None:
        self.rate = rate
        self.size = size
