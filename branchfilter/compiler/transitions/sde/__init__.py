"""The transition of a `Model`: dX = drift dt + diffusion dW + jumps."""

from . import transition  # noqa: F401 (it registers its kind)
