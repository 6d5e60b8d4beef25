"""The failure that only the Gaussian engine reports."""

from __future__ import annotations

from .._engine.errors import EngineError


class ContradictionError(EngineError):
    """An exact reading differs from a known value. The arguments are its component, and that."""
