"""What is known of a maximum: where it is, and how the log-likelihood falls around it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array

#: Gives each row's term of a log-likelihood at a point. It may be noisy, and -inf in places.
Terms: TypeAlias = Callable[[Array], Array]
#: A truth value for each coordinate.
Mask: TypeAlias = NDArray[np.bool_]


class Peak(NamedTuple):
    """A maximum. Near it, the function falls by |v|² / 2 at `centre` + `axes` v."""

    # Pickles of `MaximumLikelihood` hold these names.
    centre: Array
    axes: Array
    #: For each coordinate, the standard error beyond which the function counts as flat.
    longest: Array
    is_settled: bool = False
    noise: float = 0.0  # the sd of one evaluation
    flat: tuple[int, ...] = ()  # the coordinates along which it does not curve enough to tell
    is_from_slopes: bool = False  # whether the axes are from the rows' gradients, not a Hessian

    @property
    def errors(self) -> Array:
        """Each coordinate's standard error."""
        return np.asarray(np.linalg.norm(self.axes, axis=1))

    @property
    def conditional_errors(self) -> Array:
        """Each coordinate's standard error if the others were known."""
        inverse = np.linalg.inv(self.axes / self.errors[:, None])
        return np.asarray(self.errors / np.linalg.norm(inverse, axis=0))

    @property
    def is_insensitive(self) -> Mask:
        """Which coordinates hardly matter here, even with the others known."""
        return self.conditional_errors > 0.25 * self.longest

    def reshaped(
        self, probed: Array, information: Array, gradient: Array, least: float
    ) -> tuple[Peak, Array]:
        """Return the peak with new axes, and Newton's step in terms of those.

        The function had this `information` and `gradient` along the columns of `probed`.
        Curvatures are raised to `least`. Several gradients, (K, p), give a step each.
        """
        curvatures, directions = np.linalg.eigh(information)
        roots = np.sqrt(np.maximum(curvatures, max(least, 1e-14 * curvatures[-1])))
        scaled = probed @ directions / roots / self.longest[:, None]
        left, lengths, right = np.linalg.svd(scaled)
        flat = np.flatnonzero((np.abs(left[:, lengths > 2**0.5]) > 0.1).any(axis=1))
        # Not from `left`, which loses a short axis to rounding beside a long one.
        turn = right.T / np.maximum(lengths, 1)
        axes = self.longest[:, None] * scaled @ turn
        step = (gradient @ directions / roots) @ turn
        return self._replace(axes=axes, flat=tuple(flat.tolist())), step
