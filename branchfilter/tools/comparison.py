"""Run several estimators on the same data, and tabulate how they did."""

from __future__ import annotations

import html
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import Array, abridged, optional_module
from ..exceptions import holding_warnings, warn
from ..model.state_space import wrap_angle
from ..results.estimates import Estimates, FactoredEstimates
from ..results.plots import overlay
from ..results.truth import true_states
from ..simulation import Simulation
from .parallel import estimate_one

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_FORMATS = {
    "rmse": ".4g",
    "coverage": ".1%",
    "nees": ".3g",
    "log_likelihood": ".2f",
    "seconds": ".3g",
}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` returns. It prints as a table, and ``comparison[name]`` is one row.

    Attributes
    ----------
    scores : dict
        For each estimator's name, a dict of these figures. The first three are NaN without a
        truth, and pool all rows and components of all series.

        - ``rmse``: the root-mean-square error of the mean.
        - ``coverage``: how often the truth is within 1.96 sd of the mean; ideally 95%.
        - ``nees``: the normalised estimation error squared, eᵀP⁻¹e over the number of
          directions that are not known exactly; ideally 1. An `EnsembleKalmanFilter` with no
          more trajectories than components is judged by the diagonal of P alone.
        - ``log_likelihood`` and ``seconds``: per series.
    estimates : dict
        For each name, a list with the `Estimates` of each series.
    truth : list
        For each series, the true states, of shape (K, n), or None.
    """

    scores: dict[str, dict[str, float]]
    estimates: dict[str, list[Estimates]]
    truth: list[Array | None]

    def __getitem__(self, name: str) -> dict[str, float]:
        return self.scores[name]

    def __repr__(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        return "\n".join(
            "  ".join([name.ljust(widths[0]), *map(str.rjust, rest, widths[1:])])
            for name, *rest in cells
        )

    def _repr_html_(self) -> str:
        rows = ("".join(f"<td>{html.escape(cell)}</td>" for cell in row) for row in self._cells())
        return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"

    def _cells(self) -> list[list[str]]:
        shown = [
            key for key in _FORMATS if any(np.isfinite(row[key]) for row in self.scores.values())
        ]
        body = [
            [name, *(format(row[key], _FORMATS[key]) for key in shown)]
            for name, row in self.scores.items()
        ]
        return [["", *shown], *body]

    def to_frame(self) -> pd.DataFrame:
        """Return the scores as a pandas table, with a row for each estimator."""
        pandas = optional_module("pandas", "to_frame")
        return pandas.DataFrame.from_dict(self.scores, orient="index").rename_axis("estimator")

    def plot(self, component: int | str = 0, *, series: int = 0, ax: Axes | None = None) -> Axes:
        """Plot each estimator's mean for one component, over the truth.

        At a dozen rows, bars side by side show each one's ±1.96 sd. For the whole band of one
        estimator, use ``comparison.estimates[name][series].plot()``.

        Parameters
        ----------
        component : int or str
            A position, or one of the model's `state_names`.
        series : int
            Which series, if there were several.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Axes
        """
        if not -len(self.truth) <= series < len(self.truth):
            raise IndexError(
                f"series must be a position from 0 to {len(self.truth) - 1}; got {series!r}."
            )
        runs = {name: each[series] for name, each in self.estimates.items()}
        return overlay(runs, component, self.truth[series], ax)


def compare(
    estimators: Mapping[str, Any] | Sequence[Any],
    X: Any,
    truth: Any = None,
    *,
    t: Any = None,
    inputs: Any = None,
) -> Comparison:
    """Run each estimator on the same measurements. None of them is changed.

    Parameters
    ----------
    estimators : dict or list
        Estimators that have a model; in a dict, by the names to show.
    X : array or table of shape (K, m), Simulation, or list of either
        One series, or several. A `Simulation` brings its own times, inputs and truth.
    truth : array of shape (K, n), or list of them, optional
        The true state at each measurement. An estimate about another time, such as a forecast,
        is judged by the truth at that time if there is one.
    t, inputs
        As for ``estimate``; the same for all series.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import branchfilter as bf
    >>> model = bf.catalog.local_level()
    >>> runs = [model.simulate(100, dt=1.0, random_state=seed) for seed in range(5)]
    >>> table = bf.compare([bf.KalmanFilter(model), bf.KalmanSmoother(model)], runs)
    >>> table["KalmanSmoother"]["rmse"] < table["KalmanFilter"]["rmse"]
    True
    """
    tables, given = _all_series(X, truth)
    scores, estimates, truths = {}, {}, []
    for name, estimator in _named(estimators).items():
        started = time.perf_counter()
        runs = _estimates(name, estimator, tables, {"t": t, "inputs": inputs})
        seconds = (time.perf_counter() - started) / len(runs)
        truths = [
            None if states is None else true_states(run, states)
            for states, run in zip(given, runs, strict=True)
        ]
        log_likelihood = float(np.mean([run.log_likelihood for run in runs]))
        scores[name] = dict(_errors(runs, truths), log_likelihood=log_likelihood, seconds=seconds)
        estimates[name] = runs
    return Comparison(scores, estimates, truths)


def _estimates(
    name: str, estimator: Any, tables: list[Any], options: dict[str, Any]
) -> list[Estimates]:
    """Run one estimator on each series, and say in its warnings which they are about."""
    runs = []
    for k, table in enumerate(tables):
        with holding_warnings() as notices:
            runs.append(estimate_one(estimator, table, options))
        for category, message in notices:
            warn(f"For {name!r}{f' on series {k}' * (len(tables) > 1)}: {message}", category)
    return runs


def _named(estimators: Mapping[str, Any] | Sequence[Any]) -> dict[str, Any]:
    if not isinstance(estimators, Mapping | Sequence) or not estimators:
        raise ValueError(
            f"estimators must be a list or a dict of estimators; got {abridged(estimators)}."
        )
    if isinstance(estimators, Mapping) or all(isinstance(pair, tuple) for pair in estimators):
        return {str(name): estimator for name, estimator in dict(estimators).items()}
    kinds = [type(estimator).__name__ for estimator in estimators]
    names = [
        kind if kinds.count(kind) == 1 else f"{kind} {kinds[: k + 1].count(kind)}"
        for k, kind in enumerate(kinds)
    ]
    return dict(zip(names, estimators, strict=True))


def _all_series(X: Any, truth: Any) -> tuple[list[Any], list[Any]]:
    """Return the tables, and the truth for each."""
    # A list of 1-D arrays of one length could be either, and counts as the rows of one series.
    first: Any = X[0] if isinstance(X, list | tuple) and X else None
    is_table = isinstance(first, Simulation) or hasattr(first, "to_frame") or np.ndim(first) == 2
    is_ragged = first is not None and not is_table and len({np.size(each) for each in X}) > 1
    if not (is_table or is_ragged or getattr(X, "ndim", 0) == 3):
        X, truth = [X], [truth]
    truths = [None] * len(X) if truth is None else list(truth)
    if len(truths) != len(X):
        raise ValueError(f"X has {len(X)} series, and truth has {len(truths)}.")
    pairs = zip(X, truths, strict=True)
    return list(X), [
        each.states if isinstance(each, Simulation) and own is None else own for each, own in pairs
    ]


def _errors(runs: list[Estimates], truths: list[Array | None]) -> dict[str, float]:
    parts = []
    for run, states in zip(runs, truths, strict=True):
        if states is not None:
            error = run.mean - run._truth_at_rows(states)
            error[:, list(run._angles)] = wrap_angle(error[:, list(run._angles)])
            if (is_known := ~np.isnan(error).any(axis=1)).any():
                own = error[is_known], run.std[is_known], np.abs(run.mean[is_known])
                parts.append((*own, _normalised_squares(run, error, is_known)))
    if not parts:
        return dict.fromkeys(("rmse", "coverage", "nees"), float("nan"))
    error, std, sizes, squared = map(np.concatenate, zip(*parts, strict=True))
    rounding = 1e-14 * sizes.max(axis=0)  # by which even a known value may be off
    return {
        "rmse": float(np.sqrt(np.mean(error**2))),
        "coverage": float(np.mean(np.abs(error) <= np.maximum(1.96 * std, rounding))),
        "nees": float(squared.mean()) if squared.size else float("nan"),
    }


def _normalised_squares(run: Estimates, error: Array, is_known: Any) -> Array:
    """Return the squared error over the variance, in each free direction of each known row."""
    error, std = error[is_known], run.std[is_known]
    if isinstance(run, FactoredEstimates):  # its covariance is singular for want of trajectories
        return np.asarray((error[std > 0] / std[std > 0]) ** 2)
    # In units of each component's sd, so that only truly known directions are left out.
    scale = np.where(std > 0, std, np.inf)
    variances, axes = np.linalg.eigh(run.covariance[is_known] / scale[:, :, None] / scale[:, None])
    is_free = variances > 1e-14 * variances[:, -1:]
    return np.asarray(
        np.einsum("ki,kij->kj", error / scale, axes)[is_free] ** 2 / variances[is_free]
    )
