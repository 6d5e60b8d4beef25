"""Sensors as expressions, with one file for each kind."""

from . import continuous, likelihood, sampled  # noqa: F401 (each registers its kind)
