"""Look inside a step for narrow features of a model, which its two ends do not show.

A barrier, a source or a pulse lies where a switching function crosses zero, and that shows at the
ends however narrow it is. So the model is evaluated just past each crossing on the straight way
between them. Lanes differ in how far past, so that some match the feature's width. A function that
was not traced has no switches, and is evaluated at points all along the way. So is a table, which
may have many knots after the first.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import partial, reduce

from ...tape.graph import Expression, apply, dependents, depends_on, reachable
from ...tape.lookups import Search
from ...tape.matrices import Vector
from ...tape.switching import Switch, switches
from .coefficient import Coefficient
from .domain import clipped
from .evaluator import Evaluator

#: More switches than this share evaluations, each of which takes the first crossing of its group.
_MOST_EVALUATIONS = 6
#: The least share of the step by which a lane looks past a crossing. The most is the whole step.
_NARROWEST = 1e-9


def excursions(
    at: Evaluator,
    coefficients: Iterable[Coefficient],
    rates: Callable[[Vector, Expression], Vector],
    end: Vector,
    share: Expression,
) -> list[Expression] | None:
    """Return how far each of the `rates` leaves the range of its values at a step's two ends.

    The step goes from the state to `end`, and `share` spreads the lanes evenly from 0 to 1. None
    means that the coefficients can have no such features.
    """
    terms = [expression for each in coefficients for expression in each.expressions]
    past = apply("exp", math.log(_NARROWEST) * share)
    finish = {at.t: at.t + at.h, **dict(zip(at.x, end, strict=True))}

    def first_crossings(found: list[Switch]) -> list[Expression]:
        groups = (found[k::_MOST_EVALUATIONS] for k in range(min(len(found), _MOST_EVALUATIONS)))
        earliest = partial(apply, "minimum")
        crossings = (reduce(earliest, (s.crossing(finish) for s in group)) for group in groups)
        return [earliest(crossing + past, 1.0) for crossing in crossings]

    every = switches(terms, [at.t, *at.x])
    changing = dependents(reachable(switch.value for switch in every), [at.t])
    timed = [switch for switch in every if switch.value in changing]
    in_space = first_crossings([switch for switch in every if switch.value not in changing])
    opaque = [
        e for e in reachable(terms) if e.operation == "call" or isinstance(e.operation, Search)
    ]
    in_space += [share] if depends_on(opaque, at.x) else []

    found: list[Expression] | None = None
    # Time stands still for crossings in space, so that functions of time are not called per lane.
    for shares, h in ((in_space, 0.0), (first_crossings(timed), at.h)):
        for part in shares:
            inside = [a + part * (b - a) for a, b in zip(at.x, end, strict=True)]
            values = rates(inside, at.t + part * h), rates(at.x, at.t), rates(end, at.t + h)
            beyond = [_beyond(*each) for each in zip(*values, strict=True)]
            found = (
                [apply("maximum", *p) for p in zip(found, beyond, strict=True)] if found else beyond
            )
    return found


def _beyond(value: Expression, a: Expression, b: Expression) -> Expression:
    if value is a is b:
        return 0.0
    nearest = clipped(value, apply("minimum", a, b), apply("maximum", a, b))
    return apply("absolute", value - nearest)
