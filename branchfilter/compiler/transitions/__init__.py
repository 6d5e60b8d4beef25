"""Transitions: how the state moves between rows. Each kind has a module of its own."""

from . import discrete, sde  # noqa: F401 (each registers its kind)
