"""Run independent jobs through joblib, and so on any of its backends, Dask's among them.

A job is an unfitted estimator with its seed already chosen, and its result is a summary. So
ensembles never travel, and a job that is run again after a lost worker gives the same bits.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import joblib
import numpy as np
from sklearn.base import clone

from .._checks import Seed, draw_key, is_number, optional_module
from ..estimator.base import StateEstimator
from ..exceptions import Notice, holding_warnings, warn
from ..results.estimates import Estimates
from ..simulation import Simulation

Result = TypeVar("Result")


def unfitted(estimator: Any, n_jobs: int | None = 1) -> Any:
    """Return a copy that has the estimator's model, and one thread if jobs run side by side."""
    if not isinstance(estimator, StateEstimator):
        raise TypeError(
            "estimator must be one of branchfilter's filters, predictors or smoothers, such as "
            f"KalmanFilter(model); got a {type(estimator).__name__}. In a Pipeline, put this tool "
            "in as a step, around the estimator."
        )
    if estimator.start == "fitted":
        raise ValueError('Copies of an estimator start afresh, so it cannot have start="fitted".')
    copy = clone(estimator).set_params(start="initial", progress=False)
    if estimator.__sklearn_is_fitted__() and not estimator._fit.origin.is_constructors_model:
        copy.set_params(model=estimator.model_)
    if copy.model is None:
        raise ValueError(
            f"The {type(copy).__name__} needs a Model. Give it one in the constructor."
        )
    if getattr(copy, "n_threads", 1) is None and joblib.effective_n_jobs(n_jobs) > 1:
        copy.set_params(n_threads=1)
    return copy


def with_params(estimator: Any, params: dict[str, Any], **settings: Any) -> Any:
    """Return a copy whose model has these `params`. Only an ensemble takes the `settings`."""
    model = clone(estimator.model).set_params(**params)
    return clone(estimator).set_params(model=model, **settings if is_random(estimator) else {})


def is_random(estimator: Any) -> bool:
    """Return whether the estimator follows an ensemble."""
    return hasattr(estimator, "random_state")


def seeds(random_state: Seed, count: int) -> list[int]:
    """Return seeds of independent streams, without using up a generator's numbers."""
    sequence = np.random.SeedSequence(draw_key(random_state, advance=False))
    return [int(word) for word in sequence.generate_state(count, np.uint64)]


def _held(job: Callable[..., Result], label: str, *arguments: Any) -> tuple[Result, list[Notice]]:
    with holding_warnings() as notices:
        try:
            return job(*arguments), notices
        except Exception as error:
            error.add_note(f"It was raised in {label}.")
            raise


def run_jobs(
    job: Callable[..., Result], arguments: Iterable[tuple[Any, ...]], noun: str, n_jobs: int | None
) -> list[Result]:
    """Return the results in order, and give each kind of warning once, here."""
    outcomes = joblib.Parallel(n_jobs)(
        joblib.delayed(_held)(job, f"{noun} {k}", *each) for k, each in enumerate(arguments)
    )
    by_kind: dict[Any, list[str]] = {}
    for k, (_, notices) in enumerate(outcomes):
        for category, message in notices:
            by_kind.setdefault(category, []).append(f"In {noun} {k}: {message}")
    for category, (first, *others) in by_kind.items():
        warn(first + (f" The same arose in {len(others)} more." if others else ""), category)
    return [result for result, _ in outcomes]


class Jobs:
    """Runs jobs in short rounds, and counts them in a progress bar if that is wanted."""

    def __init__(self, n_jobs: int | None = None, progress: bool = False, unit: str = "it") -> None:
        self.n_jobs = n_jobs
        self._bar = (
            optional_module("tqdm.auto", "progress=True").tqdm(unit=unit) if progress else None
        )

    def begin(self, stage: str, total: int) -> None:
        """Start the bar again."""
        if self._bar is not None:
            self._bar.set_description(stage, refresh=False)
            self._bar.reset(total)

    def count(self, n_done: int = 1) -> None:
        """Move the bar."""
        if self._bar is not None:
            self._bar.update(n_done)

    def run(self, job: Callable[..., Result], arguments: Sequence[Any], noun: str) -> list[Result]:
        """Return the results in order, and move the bar by one for each."""
        size = len(arguments) if self._bar is None else joblib.effective_n_jobs(self.n_jobs)
        results: list[Result] = []
        for k in range(0, len(arguments), size):
            results += run_jobs(job, arguments[k : k + size], noun, self.n_jobs)
            self.count(len(results) - k)
        return results

    def close(self) -> None:
        """End the bar."""
        if self._bar is not None:
            self._bar.close()


def estimate_one(estimator: Any, X: Any, options: dict[str, Any]) -> Estimates:
    """Return one series' estimates."""
    if isinstance(X, Simulation):
        X, options = X.measurements, options | {"t": X.time, "inputs": X.inputs}
    estimates: Estimates = estimator.estimate(X, **options)
    return estimates


def estimate_many(
    estimator: Any, series: Sequence[Any], *, quantiles: Any = None, n_jobs: int | None = None
) -> list[Estimates]:
    """Estimate a fleet of independent series, each from the model's initial distribution.

    Parameters
    ----------
    estimator : estimator
        Any of this package's, with a model. It is not changed. With an integer seed, each result
        is what its own ``estimate`` gives.
    series : sequence
        Each is an array or a table of shape (K, m), with its times and inputs, or a `Simulation`.
    quantiles : array of shape (Q,), optional
        As for ``estimate``.
    n_jobs : int, optional
        As in joblib, whose ``parallel_config`` chooses the backend.

    Returns
    -------
    list of Estimates

    Examples
    --------
    >>> import branchfilter as bf
    >>> online = bf.KalmanFilter(bf.catalog.local_level(), dt=1.0)
    >>> [len(each) for each in bf.estimate_many(online, [[1.0, 2.0], [0.5, 0.1, 0.3]])]
    [2, 3]
    """
    template, tables = unfitted(estimator, n_jobs), list(series)
    if hasattr(series, "columns") or hasattr(series, "keys") or any(map(is_number, tables)):
        raise TypeError("series must be a list of tables, one for each series.")
    copies = [template] * len(tables)
    if is_random(template) and not is_number(template.random_state):
        drawn = seeds(template.random_state, len(tables))
        copies = [clone(template).set_params(random_state=seed) for seed in drawn]
    jobs = [(each, X, {"quantiles": quantiles}) for each, X in zip(copies, tables, strict=True)]
    return run_jobs(estimate_one, jobs, "series", n_jobs)
