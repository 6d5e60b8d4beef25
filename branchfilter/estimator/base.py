"""The protocol that all estimators share."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._checks import Array, Seed, Times, draw_key, positive_integer
from .._sklearn import TransformerMixin
from ..compiler.compiled_model import CompiledModel
from ..data.batches import Batch, engine_rows, plain_row
from ..data.row_times import BlankTableError
from ..data.tables import Reader, Table
from ..exceptions import warn
from ..model.base import BaseModel
from ..model.time_units import known_length
from ..results.estimates import Estimates
from ..results.posterior import Posterior, listed_levels
from .collectors.estimates import filtered
from .driver import Collector, Outcome
from .fit import Fit, last_prediction, summed
from .forecaster import Forecaster
from .policies.gate import Gate
from .policies.requested_times import RequestedTimes
from .protocol import Solver, State
from .recording import Recording
from .restarts import warn_of_restart


class StateEstimator(TransformerMixin, Forecaster[State]):
    """Takes in measurements and estimates a model's hidden state."""

    time_column: Hashable | None
    progress: bool

    def fit(self, X: Any, y: None = None, *, t: Times | None = None, inputs: Any = None) -> Self:
        """Start afresh: from a model, or from a table and the constructor's model.

        Parameters
        ----------
        X : Model, or array or table of shape (K, m)
            A model is compiled, and the estimate is its initial distribution.
        y : None
            Ignored.
        t, inputs
            As for `partial_fit`, if `X` holds measurements.

        Returns
        -------
        self
        """
        if isinstance(X, BaseModel):
            if t is not None or inputs is not None:
                raise ValueError("t and inputs go with measurements. Pass them to partial_fit.")
            self._restart(self._fresh(X))
        else:
            fit = self._fresh()
            batch = self._rows(fit, self._read(fit, X, "X", t, inputs))
            self._restart(self._take_in(fit, self._solver(fit), batch))
        return self

    def partial_fit(
        self, z: Any, y: None = None, *, t: Times | None = None, inputs: Any = None
    ) -> Self:
        """Take in one measurement or a block of rows. If that fails, nothing has changed.

        Parameters
        ----------
        z : float, or array or table of shape (m,) or (K, m)
            NaN marks what was not measured. If m is 1, a 1-D array is a series.
        y : None
            Ignored.
        t : float or array of shape (K,), optional
            The times. Without them or a table that has them, rows are `dt` apart.
        inputs : dict, table or array of shape (K, p), optional
            The model's inputs, unless `z` is a table that has them.

        Returns
        -------
        self
        """
        with self._lock():
            if "_fit" not in self.__dict__:
                return self.fit(z, t=t, inputs=inputs)
            fit, batch = self._fit, None
            solver = self._solver(fit)
            if inputs is None and (self.time_column is None or self.time_column is False):
                batch = plain_row(
                    z, t, solver.compiled, fit.clock, solver.compiled.spacing(self.dt)
                )
            try:
                batch = batch or self._rows(fit, self._read(fit, z, "z", t, inputs))
            except BlankTableError:
                if not fit.clock.n_rows:
                    raise
                return self
            self._fit = self._take_in(fit, solver, batch)
        return self

    def estimate(
        self,
        X: Any,
        *,
        t: Times | None = None,
        inputs: Any = None,
        quantiles: ArrayLike | None = None,
        at: Times | None = None,
        n_paths: int | None = None,
        random_state: Seed = None,
    ) -> Estimates:
        """Return the estimate at each measurement, and leave the estimator as it is.

        It needs a model but no `fit`. The constructor's `start` says where it begins.

        Parameters
        ----------
        X : array or table of shape (K, m)
        t, inputs
            As for `partial_fit`.
        quantiles : array of shape (Q,), optional
            Probabilities at which to keep quantiles too. For an ensemble that takes a sort
            at each row.
        at : array of times, optional
            Gives a row for each of these times, and no others. They may lie between the
            measurements or after them. They change no likelihood and restart no accumulator.
        n_paths : int, optional
            For a smoother of the whole interval, how many joint draws to keep as ``paths``.
        random_state : int, Generator, RandomState or None
            Seeds those draws. By default they repeat whenever the estimates do.

        Returns
        -------
        Estimates
        """
        levels = listed_levels(quantiles)
        fit, table = self._starting_point(X, t, inputs)
        batch = self._rows(fit, table)
        policies: list[Collector] = []
        if at is not None:
            batch, policies = self._at(fit, batch, at)
        recording = self._recording(fit, len(batch.rows), levels)
        if n_paths is not None:
            if not self._draws_paths():
                raise ValueError(
                    "n_paths needs a BranchingSmoother or a KalmanSmoother with no lag and no "
                    "point. For paths into the future, use sample_paths."
                )
            key = fit.origin.key if random_state is None else draw_key(random_state)
            rng = np.random.default_rng([*key, 2])
            recording.make_room_for_paths(positive_integer(n_paths, "n_paths"), rng)
        _, statistics, outcome = self._run(fit, batch, recording, *policies)
        found = recording.estimates(batch, statistics, outcome.rejected)
        return found if at is None else replace(found, _total_log_likelihood=summed(statistics))

    def transform(self, X: Any, *, t: Times | None = None, inputs: Any = None) -> Array:
        """Return the means of ``estimate(X)``, of shape (K, n).

        A blank row, which `estimate` leaves out, repeats the last earlier one, or is NaN.
        """
        return self.estimate(X, t=t, inputs=inputs)._means_as_given()

    def fit_transform(
        self, X: Any, y: None = None, *, t: Times | None = None, inputs: Any = None
    ) -> Array:
        """Do ``fit(X)`` and return the means along the way, of shape (K, n), in one pass."""
        fit = self._fresh()
        fit, estimates = self._record(fit, self._read(fit, X, "X", t, inputs))
        self._restart(fit)
        return estimates._means_as_given()

    def score(self, X: Any, y: None = None, *, t: Times | None = None, inputs: Any = None) -> float:
        """Return the log-likelihood of ``estimate(X)``, constants included."""
        fit, table = self._starting_point(X, t, inputs)
        return summed(self._run(fit, self._rows(fit, table), None)[1])

    def get_feature_names_out(self, input_features: Any = None) -> NDArray[np.object_]:
        """Return the names of `transform`'s columns, of shape (n,): the model's `state_names`."""
        needs_fit = self.__sklearn_is_fitted__() or self.model is None
        solver = self._solver(self._fitted()) if needs_fit else self._bind(self.model)
        return np.array([str(name) for name in solver.compiled.state_names], dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.requires_fit = self.model is None
        return tags

    @property
    def time_(self) -> Any:
        """The time of the last measurement: a float, or a date if the times were dates."""
        clock = self._fitted().clock
        return clock.stamp(clock.time)

    @property
    def posterior_(self) -> Posterior:
        """The distribution of the state at `time_`, given all measurements so far."""
        fit = self._fitted()
        return self._solver(fit).posterior(fit.state, self.time_)

    @property
    def mean_(self) -> Array:
        """The mean of `posterior_`, of shape (n,)."""
        fit = self._fitted()
        return self._solver(fit).mean(fit.state)

    @property
    def covariance_(self) -> Array:
        """The covariance of `posterior_`, of shape (n, n)."""
        return self.posterior_.covariance

    @property
    def log_likelihood_(self) -> float:
        """The log-likelihood of all measurements so far, constants included."""
        return self._fitted().log_likelihood

    @property
    def predicted_(self) -> Array:
        """The last row's measurement as predicted from the earlier rows, (m,); NaN before any."""
        return np.asarray(self._prediction()[0])

    @property
    def predicted_std_(self) -> Array:
        """The sd that goes with `predicted_`, sensor noise included, of shape (m,)."""
        return np.asarray(self._prediction()[1])

    @property
    def residual_(self) -> Array:
        """By how many of those sd the last measurement missed `predicted_`, of shape (m,)."""
        return np.asarray(self._prediction()[2])

    @property
    def rejected_(self) -> bool:
        """Whether the `gate` left the last row out."""
        return self._fitted().is_rejected

    @property
    def n_features_in_(self) -> int:
        """The number of components of a measurement, m."""
        return self._solver(self._fitted()).compiled.sensor.size

    @property
    def feature_names_in_(self) -> NDArray[np.object_]:
        """The columns that measurements are read from, of shape (m,), once a table has had any."""
        if (columns := self._fitted().columns) is None:
            raise AttributeError("No table with named columns has been taken in.")
        return np.array(columns, dtype=object)

    def _starting_point(
        self, X: Any, t: Any, inputs: Any, is_predicting: bool = False
    ) -> tuple[Fit[State], Table]:
        """Return where `estimate` begins, as `start` says, and the table it was given."""
        last = self._fitted() if self.start == "fitted" else self.__dict__.get("_fit")
        if last is not None and self.start == "fitted":
            return last, self._read(last, X, "X", t, inputs)
        origin = self._origin_for_a_rerun()
        assert origin.solver is not None
        reader = self._reader(origin.solver.compiled, "X", last)
        table = reader._replace(last_stamp=None).read(X, t, inputs)
        if self.start == "auto" and last is not None:
            if last.clock.is_before(table.stamps):
                return last, table
            may_be_horizons = is_predicting and table.z.shape[1] == 1 and not hasattr(X, "columns")
            if table.stamps is None and (last.clock.n_rows or may_be_horizons):
                warn_of_restart(table, last, may_be_horizons)
        return origin.started(), table

    def _reader(self, compiled: CompiledModel, name: str, fit: Fit[State] | None) -> Reader:
        return Reader(
            compiled,
            name,
            self.time_column,
            # With a unit of time, a table's dates go before the steps of a discrete model.
            None
            if self.dt is None and known_length(compiled.model.time_unit)
            else compiled.spacing(self.dt),
            fit.columns if fit else None,
            fit and fit.last_stamp,
            type(self).__name__,
        )

    def _read(self, fit: Fit[State], data: Any, name: str, t: Any, inputs: Any) -> Table:
        return self._reader(self._solver(fit).compiled, name, fit).read(data, t, inputs)

    def _rows(self, fit: Fit[State], table: Table) -> Batch:
        compiled = self._solver(fit).compiled
        return engine_rows(table, compiled, fit.clock, compiled.spacing(self.dt), fit.last_row)

    def _take_in(self, fit: Fit[State], solver: Solver[State], batch: Batch) -> Fit[State]:
        return fit.take_in(solver, batch, self._collectors(fit, batch, None), self.progress)

    def _run(
        self, fit: Fit[State], batch: Batch, recording: Recording | None, *policies: Collector
    ) -> tuple[Fit[State], Array, Outcome]:
        """Do as `Fit.run` does, and give a warning for each finding."""
        collectors = [*policies, *self._collectors(fit, batch, recording)]
        result = fit.run(self._solver(fit), batch, collectors, recording is not None, self.progress)
        for finding in result[2].findings:
            warn(finding.message(fit.describe(batch)), finding.category)
        return result

    def _record(self, fit: Fit[State], table: Table) -> tuple[Fit[State], Estimates]:
        solver, batch = self._solver(fit), self._rows(fit, table)
        recording = self._recording(fit, len(batch.rows), None)
        fit, statistics, outcome = self._run(fit, batch, recording)
        fit.last_prediction = last_prediction(solver, statistics, batch.rows, batch.is_blind)
        return fit, recording.estimates(batch, statistics, outcome.rejected)

    def _estimate_for_predict(self, X: Any, inputs: Any) -> Estimates:
        return self._record(*self._starting_point(X, None, inputs, is_predicting=True))[1]

    def _prediction(self) -> Array:
        if (fit := self._fitted()).last_prediction is None:
            return np.full((3, self.n_features_in_), np.nan)
        return fit.prediction()

    # Subclasses change what a run keeps, and how it takes its rows, through these.

    def _collectors(
        self, fit: Fit[State], batch: Batch, recording: Recording | None
    ) -> list[Collector]:
        """Return the collectors and the policies of one call. Only some calls have a recording."""
        found = [] if recording is None else [self._recorder(fit, batch, recording)]
        if self.gate is not None:
            found.append(Gate(self._solver(fit), self.gate, fit.describe(batch), fit.memory or {}))
        return found

    def _recorder(self, fit: Fit[State], batch: Batch, recording: Recording) -> Collector:
        """Return the collector that fills in the recording."""
        return filtered(self._solver(fit), recording)

    def _recording(self, fit: Fit[State], n_rows: int, levels: Array | None) -> Recording:
        """Return room for the estimates of so many rows."""
        return Recording(self._solver(fit).compiled, n_rows, levels)

    def _at(self, fit: Fit[State], batch: Batch, at: Any) -> tuple[Batch, list[Collector]]:
        """Return the rows and the policies that give estimates at requested times."""
        solver = self._solver(fit)
        batch, policy = RequestedTimes.among(at, batch, solver.compiled).by_forecasts(solver)
        return batch, [policy]

    def _draws_paths(self) -> bool:
        return False
