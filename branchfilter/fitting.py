"""How an estimator starts a fit and carries it on. `base.py` has the calls that users make."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any, Generic

from sklearn.exceptions import NotFittedError

from ._checks import Array, Length, Seed, draw_key, one_of, positive_number
from .exceptions import warn
from .fit import Fit, Origin
from .measurements import Reader, Table, engine_rows, plain_row
from .model.bound import BoundModel
from .model.model import Model
from .model.timeline import Clock, RowNames
from .recording import Recording
from .results.estimates import Estimates
from .solver import Solver, State


class Fitting(ABC, Generic[State]):
    """The steps that the public calls are made of. Only `_restart` changes the estimator."""

    model: Model | None
    dt: Length | None
    time_column: Hashable | None
    start: str
    progress: bool
    _fit: Fit[State]

    @abstractmethod
    def _make_solver(self, bound: BoundModel) -> Solver[State]:
        """Check the method's own settings, and bind it to a model."""

    def _public_name(self) -> str:
        """Return the name of the nearest class that is branchfilter's own."""
        return next(
            c.__name__ for c in type(self).__mro__ if c.__module__.startswith("branchfilter.")
        )

    def _fitted(self) -> Fit[State]:
        if "_fit" not in self.__dict__:
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted. Call fit(model) first."
            )
        return self._fit

    def _seed(self) -> Seed:
        return getattr(self, "random_state", 0)

    def _bind(self, model: Any) -> Solver[State]:
        if not isinstance(model, Model):
            raise (NotFittedError if model is None else ValueError)(
                f"{type(self).__name__} needs a Model, and has {model!r:.60}. Give it one in the "
                "constructor, or call fit(model) first."
            )
        one_of(self.start, "start", ("auto", "initial", "fitted"))
        bound = BoundModel(model)
        self._spacing(bound)
        return self._make_solver(bound)

    def _spacing(self, bound: BoundModel) -> float | None:
        if self.dt is None or (type(self.dt) is float and 0 < self.dt < 1e300):
            return self.dt
        return positive_number(bound.length(self.dt), "dt")

    def _solver(self, fit: Fit[State]) -> Solver[State]:
        origin = fit.origin
        if origin.solver is None:
            solver = self._bind(origin.model)
            if solver.bound.n_states != origin.n_states:
                raise ValueError(
                    f"The new model has {solver.bound.n_states} state components, and the "
                    f"estimate has {origin.n_states}. Call fit to start afresh."
                )
            origin.solver = solver
        return origin.solver

    def _origin(self, model: Any, is_constructors_model: bool) -> Origin[State]:
        solver, seed = self._bind(model), self._seed()
        key, bound = draw_key(seed, advance=False), solver.bound
        return Origin(bound.model, is_constructors_model, seed, key, bound.n_states, solver)

    def _origin_for_a_rerun(self) -> Origin[State]:
        """Bind the model that was last fitted, or else the constructor's."""
        last = self._fit.origin if "_fit" in self.__dict__ else None
        if last is None or last.is_constructors_model:
            origin = self._origin(self.model, True)
        else:
            origin = self._origin(last.model, False)
        if last is not None and last.seed is origin.seed:
            origin.key = last.key  # so that a fitted estimator repeats itself even with no seed
        return origin

    def _fresh(self, model: Model | None = None) -> Fit[State]:
        """Return a new start, with the given model, else the constructor's, else the last."""
        if model is None and self.model is None and "_fit" in self.__dict__:
            model = self._fit.origin.model
        return self._started(self._origin(self.model if model is None else model, model is None))

    def _started(self, origin: Origin[State]) -> Fit[State]:
        assert origin.solver is not None
        return Fit(origin, origin.solver.start(origin.key), Clock.at_start(origin.solver.bound))

    def _restart(self, fit: Fit[State]) -> None:
        draw_key(self._seed())  # only a fit that succeeded uses up a generator's numbers
        self._fit = fit

    def _starting_point(self, X: Any, t: Any, inputs: Any) -> tuple[Fit[State], Table]:
        """Return where `estimate` begins, as `start` says, and the table it was given."""
        last = self._fitted() if self.start == "fitted" else self.__dict__.get("_fit")
        if last is not None and self.start == "fitted":
            return last, self._read(last, X, "X", t, inputs)
        origin = self._origin_for_a_rerun()
        assert origin.solver is not None
        table = self._reader(origin.solver.bound, "X", last).read(X, t, inputs)
        if self.start == "auto" and last is not None and last.clock.is_before(table.stamps):
            return last, table
        return self._started(origin), table

    def _reader(self, bound: BoundModel, name: str, fit: Fit[State] | None) -> Reader:
        return Reader(
            bound, name, self.time_column, fit.columns if fit else None, type(self).__name__
        )

    def _read(self, fit: Fit[State], data: Any, name: str, t: Any, inputs: Any) -> Table:
        return self._reader(self._solver(fit).bound, name, fit).read(data, t, inputs)

    def _rows(self, fit: Fit[State], table: Table) -> tuple[Array, Clock]:
        bound = self._solver(fit).bound
        return engine_rows(table, bound, fit.clock, self._spacing(bound))

    def _take_in(self, fit: Fit[State], table: Table) -> Fit[State]:
        return self._take_in_rows(fit, *self._rows(fit, table), table.columns)

    def _take_in_next(self, fit: Fit[State], z: Any, t: Any, inputs: Any) -> Fit[State]:
        bound = self._solver(fit).bound
        is_plain = inputs is None and self.time_column is None
        if is_plain and (found := plain_row(z, t, bound, fit.clock, self._spacing(bound))):
            return self._take_in_rows(fit, *found, None)
        return self._take_in(fit, self._read(fit, z, "z", t, inputs))

    def _take_in_rows(
        self, fit: Fit[State], rows: Array, clock: Clock, columns: tuple[Any, ...] | None
    ) -> Fit[State]:
        solver = self._solver(fit).dated(clock.calendar)
        names = RowNames(rows, fit.clock.n_rows, clock.calendar)
        state, figures = solver.through(fit.state, rows, names, False, self.progress)
        fit = fit.after(state, clock, rows, figures, columns)
        if notices := solver.review(state, rows, figures, names):
            fit.give(notices)
        return fit

    def _record(
        self, fit: Fit[State], table: Table, levels: Array | None
    ) -> tuple[Fit[State], Estimates]:
        """Do as `_take_in` does, and keep the estimate at each row."""
        recording = Recording(self._solver(fit).bound, len(table.z), levels, self.progress)
        rows, clock = self._rows(fit, table)
        solver = self._solver(fit).dated(clock.calendar)
        names = RowNames(rows, fit.clock.n_rows, clock.calendar)
        state, figures = self._fill(solver, fit.state, rows, names, recording)
        notices = solver.review(state, rows, figures, names)
        for category, message in dict(
            notices + solver.review_ancestors(*recording.thinnest)
        ).items():
            warn(message, category)
        return fit.after(state, clock, rows, figures, table.columns), recording.estimates(
            rows, figures, clock
        )

    def _fill(
        self,
        solver: Solver[State],
        state: State,
        rows: Array,
        namer: RowNames,
        recording: Recording,
    ) -> tuple[State, Array]:
        """Take in the rows and fill in the recording; a predictor has other rows to keep."""
        return solver.record(state, rows, namer, recording)
