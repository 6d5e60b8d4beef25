"""Changes at known times, as users write them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .component import Component


class Events(Component):
    """Known times at which steps end, and at which the state may change: a dose, a dividend.

    An event comes after a measurement at the same time.

    Parameters
    ----------
    times : array of shape (E,)
        Numbers or dates, all different, in any order.
    effect : callable, optional
        Returns the new state, of shape (n,). It may ask for ``x``, ``t``, parameters and inputs.
        Without it, the times only mark breaks, such as those at which the drift switches.

    Examples
    --------
    >>> import branchfilter as bf
    >>> doses = bf.Events([0.0, 12.0, 24.0], lambda x, dose: x + dose)
    """

    def __init__(self, times: Any, effect: Callable[..., Any] | None = None) -> None:
        self.times = times
        self.effect = effect
