"""Spare a function its trials if it has passed them before, with other numbers in it.

It is traced anew all the same, so a changed global or helper is never missed.
"""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from ..._checks import Array
from ...model.arguments import UserFunction
from ...tape.draft import Draft
from ...tape.tracing import trace
from .probes import Trial, agree, one_probe, try_function

_MOST_FORMS = 8


@lru_cache(maxsize=64)
def _passed(code: Any) -> dict[Hashable, bool]:
    """Return the forms of this code's drafts that were found right, each with `is_of_copy`."""
    return {}


def _forms(function: UserFunction) -> dict[Hashable, bool]:
    own = getattr(function.function, "func", function.function)
    code: Any = getattr(own, "__code__", type(own))
    return _passed((code, *function.asks))


def remember(
    function: UserFunction, probes: Mapping[str, Array], trial: Trial, draft: Draft
) -> None:
    """Note a draft that has been verified, if the function accepted every one of the probes."""
    if draft.is_small() and all(np.array_equal(probes[k], v) for k, v in trial.probes.items()):
        forms = _forms(function)
        if len(forms) >= _MOST_FORMS:
            forms.clear()
        forms[draft.form()] = draft.is_of_copy


def tried(function: UserFunction, probes: Mapping[str, Array]) -> Trial:
    """Do as `try_function` does, but check a function that is recognised at one probe only."""
    if function.asks and (forms := _forms(function)):
        probes = {name: probes[name] for name in function.asks}
        with contextlib.suppress(Exception):  # the full trial reports any error
            draft = trace(
                function.function, function.call, one_probe(probes, 0), all(forms.values())
            )
            result = function.numbers(last := one_probe(probes, -1))
            recorded = draft.values(np.hstack([*last.values()])[:, None]).T
            if draft.form() in forms and agree(recorded, result.reshape(1, -1)):
                return Trial(probes, result[None], draft)
    return try_function(function, probes)
