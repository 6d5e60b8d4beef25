"""Hand out a sampler's work in short rounds, between which a bar moves and results are kept."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import joblib

from ...._checks import optional_module
from ...parallel import Result, run_jobs


class Jobs:
    """Runs jobs through joblib, under a progress bar if that is wanted."""

    def __init__(self, n_jobs: int | None, progress: bool) -> None:
        self.n_jobs = n_jobs
        self._bar = optional_module("tqdm.auto", "progress=True").tqdm() if progress else None

    def begin(self, stage: str, total: int) -> None:
        """Start the bar again."""
        if self._bar is not None:
            self._bar.set_description(stage, refresh=False)
            self._bar.reset(total)

    def round(
        self, job: Callable[..., Result], arguments: Sequence[Any], noun: str, worth: int
    ) -> list[Result]:
        """Return the results in order, and move the bar by `worth`."""
        results = run_jobs(job, arguments, noun, self.n_jobs)
        if self._bar is not None:
            self._bar.update(worth)
        return results

    def in_batches(
        self, job: Callable[..., Result], arguments: Sequence[Any], noun: str
    ) -> list[Result]:
        """Return the results in order, and move the bar by one for each."""
        size = len(arguments) if self._bar is None else joblib.effective_n_jobs(self.n_jobs)
        batches = (arguments[k : k + size] for k in range(0, len(arguments), size))
        return [result for each in batches for result in self.round(job, each, noun, len(each))]

    def close(self) -> None:
        """End the bar."""
        if self._bar is not None:
            self._bar.close()
