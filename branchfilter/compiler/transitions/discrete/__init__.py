"""A `DiscreteModel`'s step, with its random draws."""

from . import transition  # noqa: F401 (it registers its kind)
