"""The tape by which an engine looks for pulses in time before it chooses its steps."""

from __future__ import annotations

from ..tape.graph import Expression, Node, apply, dependents, draws_among, reachable, substitute
from .compiled_model import CompiledModel


def scan_tape(compiled: CompiledModel, measured: bool) -> tuple[list[Expression], list[Node]]:
    """Return all that changes with time in an interval, and its rows: a state and a time."""
    parts = compiled.varying_coefficients(measured)
    whole = [expression for part in parts for expression in part.expressions]
    nodes = reachable(whole)
    of_time, of_state = dependents(nodes, [compiled.t]), dependents(nodes, compiled.x)
    # A small forcing shows better by itself than beside the state's own terms.
    inner = [e for node in nodes if node in of_state for e in node.operands if e not in of_state]
    scanned = [e for e in dict.fromkeys([*whole, *inner]) if e in of_time and e is not compiled.t]
    draws = dict.fromkeys(draws_among(nodes), 0.7)  # any value that both kinds of draw can take
    (now,) = compiled.graph.leaves("scanned time", 1)
    outputs = substitute(scanned, {compiled.t: apply("minimum", now, compiled.end), **draws})
    return outputs, [*compiled.x, now]
