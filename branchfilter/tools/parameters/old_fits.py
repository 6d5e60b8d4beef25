"""Open a `MaximumLikelihood` that an earlier release pickled."""

from __future__ import annotations

from typing import Any

import numpy as np

from .groups import Series


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """Return a pickle's state in today's form. The first release scaled unbounded coordinates."""
    if "_problem" not in state:
        return state
    state = dict(state)
    old, found = state.pop("_problem"), state["_found"]
    bounds = {name: (each["low"], each["high"]) for name, each in old["ranges"].items()}
    is_bounded = np.isfinite(list(bounds.values())).any(axis=1)
    scales = np.where(is_bounded, 1.0, [each["scale"] for each in old["ranges"].values()])
    series = tuple(Series(old["X"], **old["options"]))
    return state | {
        "_given": {"estimator": old["estimator"], "bounds": bounds, "series": [series]},
        "_found": found
        | {
            "centre": found["centre"] * scales,
            "axes": found["axes"] * scales[:, None],
            "longest": 2 * scales,
        },
        "method_": "scoring",
    }
