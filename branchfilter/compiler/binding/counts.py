"""NumPy's generator, made to take a state's floats as numbers of trials."""

from __future__ import annotations

from typing import Any

import numpy as np


class CountingGenerator(np.random.Generator):
    """Rounds numbers of trials down."""

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        return super().binomial(_whole(n), p, size)

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Any:
        return super().multinomial(_whole(n), pvals, size)


def _whole(count: Any) -> Any:
    """Return counts as integers. States are floats, which NumPy takes only one at a time."""
    if not np.isfinite(count).all():
        raise ValueError(f"n must be finite; it is {count}")
    return np.floor(count).astype(np.int64)
