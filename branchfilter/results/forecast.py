"""A forecast at several horizons, as a table."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._checks import Array, require_memory
from .ensemble import EnsemblePosterior
from .estimates import Estimates, FactoredEstimates
from .posterior import Posterior
from .sample import SamplePosterior


def forecast_table(posteriors: Iterable[Posterior], time: Any, levels: Array | None) -> Estimates:
    """Return a row for each distribution, at these times. No distribution is kept."""
    columns: dict[str, list[Any]] = defaultdict(list)
    for each in posteriors:
        factor = each._factor if isinstance(each, SamplePosterior) else None
        is_factored = factor is not None and factor.shape[1] <= factor.shape[0]
        spread: Any = factor if is_factored else each.covariance
        require_memory(2 * len(time) * spread.size, f"{len(time):,} horizons", "Ask for fewer.")
        columns["_factors" if is_factored else "covariance"].append(spread)
        columns["mean"].append(each.mean)
        if levels is not None:
            columns["quantiles"].append(each.quantile(levels))
        if isinstance(each, EnsemblePosterior) and factor is None:
            columns["ess"].append(each._ensemble.ess)
            columns["n_alive"].append(each._ensemble.size)
    fields: dict[str, Any] = {name: np.array(rows) for name, rows in columns.items()}
    nothing = np.empty((len(time), 0))
    return (FactoredEstimates if is_factored else Estimates)(
        time=time,
        measurement_time=time,
        quantile_levels=levels,
        state_names=each.state_names,
        measurements=nothing,
        pit=nothing,
        log_likelihood_terms=np.zeros(len(time)),
        step=np.full(len(time), np.nan),
        _angles=each._angles,
        _sampled_states={},
        _weighed_ess=np.full(len(time), np.inf),
        _is_forecast=True,
        **fields,
    )
