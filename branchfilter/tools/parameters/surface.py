"""An estimator's log-likelihood on given data, as a function of the unknown parameters."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array, abridged, draw_key
from ..._engine.layout import Column, Statistic
from ..._threads import cached_property
from ...compiler.binding.coefficient import Path
from ...compiler.binding.probes import N_PROBES
from ...compiler.compiled_model import CompiledModel, FreeParameters
from ...data.batches import engine_rows
from ...data.row_descriptions import RowDescriptions
from ...data.tables import Table
from ...data.timeline import Clock
from ...estimator.protocol import Solver
from ...exceptions import holding_warnings
from ..parallel import is_random, with_params
from .coordinates import FARTHEST, Coordinates
from .groups import Series
from .report import listed

#: The terms at a point where the model breaks.
BROKEN = np.array([-math.inf])
#: A larger term counts as infinite, since the searches add up the terms' squares.
_LARGEST_TERM = 1e140
#: A shape mismatch is a ValueError, as a domain error is, so only its wording tells it apart.
_WRONG_SHAPE = re.compile(
    r"(be|not) broadcast|cannot reshape|not aligned|(core|array|number of) dimensions?\b"
    r"|same shape|shape.mismatch|must be square|to unpack|with a sequence|is ambiguous"
    r"|array of size|returned shape|None, and real|differ in shape|was expected"
)


@contextlib.contextmanager
def suppress_model_failure() -> Iterator[None]:
    """Suppress the errors that mean "not at these values", and let all others through.

    The package reports an invalid model or a failed run by a ValueError. So do `math`, NumPy and
    SciPy for an argument outside a domain. A RuntimeWarning is raised if warnings are errors.
    """
    try:
        yield
    except (ValueError, ArithmeticError, RuntimeWarning) as error:
        cause = error.__cause__ or error  # binding wraps a function's own error in a ValueError
        is_about_values = isinstance(cause, ValueError | ArithmeticError | RuntimeWarning)
        if not is_about_values or _WRONG_SHAPE.search(str(cause)):
            raise


def new_seed(rng: np.random.Generator) -> int:
    """Return the seed of one run of an ensemble."""
    return int(rng.integers(2**62))


def rough_size(size: int) -> int:
    """Return how many of an ensemble's trajectories serve where a rough likelihood will do."""
    return min(size, max(size // 10, 1000))


def _require_size(label: str, size: int, expected: int) -> None:
    if size != expected:
        raise ValueError(f"{label} returned shape ({size},), and ({expected},) was expected.")


class Rows(NamedTuple):
    """One series as an engine takes it in."""

    numbers: Array
    describe: RowDescriptions

    @property
    def is_measured(self) -> NDArray[np.bool_]:
        """Which rows have a measurement, (K,)."""
        return np.asarray(self.numbers[:, Column.MEASURED] != 0)


class _Bound(NamedTuple):
    solver: Solver[Any]
    series: list[Rows]
    reads_initial: bool = False


class Surface:
    """The log-likelihood of some series at any point. It travels to workers.

    The model is bound once, with the unknowns as variables of its tapes. Where that would slow one
    of its functions, as when they pass an unknown to other compiled code, it is bound anew for
    each point. It serves one thread, so give each job a ``copy.copy`` of its own.
    """

    def __init__(self, estimator: Any, coordinates: Coordinates, series: list[Series]) -> None:
        if estimator.gate is not None:
            raise ValueError(
                "Parameters cannot be fitted through a gate, since values that rejected every row "
                "would score best. Find the outliers first, with estimate(X).rejected, replace "
                "them by NaN, and fit with gate=None. Or give a SampledSensor a df."
            )
        self.estimator, self.coordinates, self.series = estimator, coordinates, series
        self.is_noisy = is_random(estimator)
        self._tables: list[Table] | None = None
        self._bound: dict[int | None, _Bound | None] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_tables": None, "_bound": {}}

    def estimator_at(self, point: Array, **settings: Any) -> Any:
        """Return the estimator at a point. Only a random one takes the `settings`."""
        return with_params(self.estimator, self.coordinates.params(point), **settings)

    def check(self, point: Array) -> None:
        """Score every series in the usual way, so that bad data or a bad point show."""
        estimator = self.estimator_at(point)
        for each in self.series:
            try:
                estimator.score(each.X, t=each.t, inputs=each.inputs)
            except Exception as error:
                if each.places is not None:
                    error.add_note(f"That is in the group {each.label!r}, counting its own rows.")
                raise

    def require_free_entries(self, point: Array) -> None:
        """Refuse an array of which one entry cannot move alone, as in a symmetric matrix."""
        coordinates = self.coordinates
        for i, label in enumerate(coordinates.labels):
            array = coordinates.params(point)[label.partition("[")[0]]
            scale = 1 if coordinates.is_bounded[i] else np.abs(array).max() or 1
            move = 1e-3 * scale * np.eye(len(point))[i]
            if not np.ndim(array) or any(self.score(point + s * move) > -math.inf for s in (1, -1)):
                continue
            try:
                with holding_warnings():
                    self.check(point + move)
            except ValueError as error:
                raise ValueError(
                    f"Entries are fitted one by one, and {label} cannot change by itself. Build "
                    "the array in the model's function from numbers that are free, such as a "
                    "covariance from its Cholesky factor, or a row of probabilities from all but "
                    f"its last. The change gave this error: {error}"
                ) from error

    def score(self, point: Array, seed: int = 0, size: int | None = None) -> float:
        """Return the sum of `terms`."""
        return float(self.terms(point, seed, size).sum())

    def terms(self, point: Array, seed: int = 0, size: int | None = None) -> Array:
        """Return each row's log-likelihood given those before it, or else `BROKEN`.

        An ensemble has the random numbers of `seed`, and `size` trajectories if that is given.
        """
        size = size if self.is_noisy else None
        if (np.abs(point[self.coordinates.is_bounded]) > FARTHEST).any():
            return BROKEN
        terms = BROKEN
        try:
            with holding_warnings(), np.errstate(all="ignore"), suppress_model_failure():
                terms = self._run(self._at(point, size), seed)
        except Exception as error:
            values = [f"{k}={abridged(v)}" for k, v in self.coordinates.params(point).items()]
            error.add_note(
                f"The trial values were {listed(values)}. To rule such values out, narrow the "
                "bounds or priors, or raise a ValueError for them."
            )
            raise
        return terms if (np.abs(terms) < _LARGEST_TERM).all() else BROKEN

    def compiled_with_unknowns(self, point: Array, walk: bool) -> CompiledModel | None:
        """Return the model with the unknowns as variables, unless that fails or slows it."""
        plain = CompiledModel(self.estimator_at(point).model)
        reach = np.where(self.coordinates.is_bounded, 0.3, 0.1 * np.abs(point) + 0.01)
        offsets = np.random.default_rng(0).standard_normal((N_PROBES, len(point)))
        offsets[0] = 0
        probes = {
            name: values.reshape(N_PROBES, -1) if values.ndim > 1 else values
            for name, values in self.coordinates.params(point + reach * offsets).items()
        }
        # A function may need plain numbers. If it has a bug instead, that shows when it gets them.
        with contextlib.suppress(ValueError):
            compiled = CompiledModel(plain.model, FreeParameters(probes, walk))
            paths = {each.label: each.path() for each in plain.coefficients}
            if all(
                each.path() in (Path.TRACED, paths.get(each.label))
                for each in compiled.coefficients
            ):
                return compiled
        return None

    def rows_for(self, compiled: CompiledModel) -> list[Rows]:
        """Return the series, with a blank column for each of the model's shared unknowns."""
        if self._tables is None:
            reader = self.estimator._reader(compiled, "X", None)
            self._tables = [reader.read(each.X, each.t, each.inputs) for each in self.series]
            self._n_components = compiled.sensor.size
        _require_size("The sensor", compiled.sensor.size, self._n_components)
        clock, dt = Clock.at_start(compiled), compiled.spacing(self.estimator.dt)
        found, first = [], Column.KNOWN + len(compiled.inputs)
        for table in self._tables:
            batch = engine_rows(table, compiled, clock, dt, None)
            numbers = np.insert(batch.rows, [first] * len(compiled.parameters), 0.0, axis=1)
            descriptions = RowDescriptions(numbers, 0, batch.clock.calendar, batch.places)
            found.append(Rows(np.ascontiguousarray(numbers), descriptions))
        return found

    @cached_property
    def n_measured(self) -> int:
        """How many rows have a measurement."""
        with holding_warnings():
            series = self.rows_for(CompiledModel(self.estimator_at(self.coordinates.start()).model))
        return sum(int(rows.is_measured.sum()) for rows in series)

    def _at(self, point: Array, size: int | None) -> _Bound:
        settings = {} if size is None else {"n_trajectories": size}
        if size not in self._bound:
            self._bound[size] = self._bound_once(point, settings)
        if (bound := self._bound[size]) is None:
            estimator = self.estimator_at(point, **settings)
            compiled = CompiledModel(estimator.model)
            return _Bound(estimator._filtering_solver(compiled), self.rows_for(compiled))
        compiled = bound.solver.compiled
        entries = self.coordinates.entries(self.coordinates.values(point))
        first = Column.KNOWN + len(compiled.inputs)
        for rows in bound.series:
            rows.numbers[:, first : first + len(entries)] = entries
        if bound.reads_initial:
            compiled.initial = compiled.initial_given(self.coordinates.named(entries))
            _require_size("initial", compiled.initial.size, compiled.n_states)
        return bound

    def _bound_once(self, point: Array, settings: dict[str, int]) -> _Bound | None:
        # Bind at the model's own values, so that no result depends on which point comes first.
        with contextlib.suppress(ValueError):  # they may lie outside a prior's support
            point = self.coordinates.start()
        with suppress_model_failure():
            if (compiled := self.compiled_with_unknowns(point, walk=False)) is not None:
                solver = self.estimator_at(point, **settings)._filtering_solver(compiled)
                initial = compiled.initial_function(self.coordinates.shapes)
                reads_initial = bool(initial and initial.asks)
                if not (reads_initial and solver.has_initial_built_in):
                    return _Bound(solver, self.rows_for(compiled), reads_initial)
        return None

    @staticmethod
    def _run(bound: _Bound, seed: int) -> Array:
        solver, terms = bound.solver, []
        for k, rows in enumerate(bound.series):
            statistics = solver.advance(solver.start(draw_key(seed + k)), *rows, False)[1]
            terms.append(statistics[:, Statistic.LOG_LIKELIHOOD])
        return np.concatenate(terms)
