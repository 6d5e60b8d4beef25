"""When an ensemble's estimate counts as unreliable. Warnings, summaries and plots share this."""

from __future__ import annotations


def fewest_ancestors(size: float) -> float:
    """Return the effective number of ancestors below which an ensemble of this size is lost."""
    return min(30.0, 1 + 0.02 * (size - 1))
