"""Transitions: how the state moves between rows. Each kind has a module of its own."""

from . import sde  # noqa: F401 (it registers its kind)
