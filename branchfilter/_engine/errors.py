"""How the engines report failure. `compiler/diagnosis.py` turns these into messages."""

from __future__ import annotations

from ..tape.graph import Node
from ..tape.program import Program


class EngineError(Exception):
    """The engine could not get through a row. It is reworded before users see it."""


class NotFiniteError(EngineError):
    """A tape gave NaN or an overflow. `values` are its leaves in a lane where it did."""

    def __init__(self, program: Program, values: dict[Node, float]) -> None:
        self.program = program
        self.values = values


class UnexplainedError(EngineError):
    """Every trajectory has likelihood zero."""


class TooManyStepsError(EngineError):
    """An interval needs more than `layout.MAX_STEPS` steps."""


class ExtinctError(EngineError):
    """Every trajectory has died."""


class OvergrownError(EngineError):
    """The population would pass its limit. The arguments are that size, and the limit."""


class TooManyCandidatesError(EngineError):
    """Thinning needs too many rounds. The arguments are the bound on |λ|, and the limit."""


class DivergedError(EngineError):
    """A Kalman filter's mean or covariance overflowed."""
