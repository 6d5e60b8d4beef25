"""The rows that a forecast goes through: they have times and inputs, and no measurements."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array, require_memory
from .._engine.layout import Column
from ..compiler.compiled_model import CompiledModel
from ..data.breaks import Layout, fit_whole_steps, with_breaks
from ..data.calendar import Calendar
from ..data.dated_inputs import RowLabels, turning_points
from ..data.horizons import read_horizons
from ..data.inputs import Input, fill_inputs, given_inputs
from ..data.row_descriptions import RowDescriber
from ..data.row_times import Places
from ..data.timeline import blank_rows

#: A plot of a forecast shows so many horizons, or else each measurement up to the second number.
_POINTS, _MOST_READINGS = 61, 500


class Present(NamedTuple):
    """Where a forecast starts. `last_row` is None before the first row."""

    time: float
    calendar: Calendar | None
    last_row: Array | None
    dt: float | None = None  # the estimator's setting, as a number

    def spacing(self, compiled: CompiledModel) -> float | None:
        """Return how far apart the coming measurements are taken to be, if anything says."""
        last = None if self.last_row is None else float(self.last_row[Column.LENGTH])
        return self.dt or last or compiled.transition.step_length


class Course(NamedTuple):
    """Rows in the order of time, with z = 0. Those whose reading is wanted count as measured."""

    rows: Array
    shown: Places  # the row of each horizon, in the shape and the order in which they were given
    describe_row: RowDescriber


def course_to(
    compiled: CompiledModel, present: Present, horizon: Any, inputs: Any, of: str = "state"
) -> Course:
    """Return the rows that reach the horizons in turn, and follow any plan of the inputs."""
    now, calendar = present.time, present.calendar
    given, named = read_horizons(horizon, compiled, now, calendar), given_inputs(compiled, inputs)
    horizons, spacing = given.reshape(-1), present.spacing(compiled)
    require_memory(
        3 * given.size * len(compiled.shared), f"{given.size:,} horizons", "Ask for fewer."
    )
    order = horizons.argsort(kind="stable")
    ends, places, shown = horizons[order], order, np.arange(len(order))
    reads_interval = of != "state" and compiled.sensor.covers_interval
    if len(steps := _planned_steps(horizons, named, spacing)):
        ends, places, shown = steps, np.arange(len(steps)), np.array([len(steps) - 1])
    n_given = len(ends)
    stops = _stops(compiled, named, _labels(present, ends, places, n_given), False) - now
    if reads_interval:  # a reading cannot be cut in two
        stops = stops[ends[ends.searchsorted(stops)] - stops >= (spacing or math.inf) * (1 - 1e-9)]
    before = ends.searchsorted(stops)
    shown = shown + before.searchsorted(shown, "right")
    ends, places = np.insert(ends, before, stops), np.insert(places, before, places[before])

    labels, rows = _labels(present, ends, places, n_given), blank_rows(compiled, len(ends))
    rows[:, Column.END], rows[:, Column.LENGTH] = labels.times, labels.lengths
    rows[:, Column.START] = np.append(now, labels.times[:-1])
    rows[shown, Column.MEASURED] = of != "state"
    fill_inputs(compiled, rows, named, labels)
    layout = Layout(rows, order[shown.searchsorted(np.arange(len(rows)))], shown)
    if reads_interval:
        layout = _with_readings(layout, compiled, spacing)
    rows, owners, found = with_breaks(layout, compiled, calendar, present.last_row)
    assert owners is not None
    assert found is not None
    rows[:, -compiled.sensor.size :] = 0
    at_horizons = found[order.argsort()].reshape(given.shape)
    return Course(rows, at_horizons, lambda k: f"horizon {horizons[owners[k]]:.12g}")


def course_along(
    compiled: CompiledModel, present: Present, horizon: Any, inputs: Any, of: str
) -> Course:
    """Return the rows of a plot, from the present to one horizon or through several."""
    now, spacing = present.time, present.spacing(compiled)
    given = read_horizons(horizon, compiled, now, present.calendar)
    if given.ndim or given == 0:
        course = course_to(compiled, present, given, inputs, of)
        return course._replace(shown=np.sort(course.shown, axis=None))
    length = float(given)
    grid: Any = length * np.linspace(0, 1, _POINTS)[:-1]
    if step := compiled.transition.step_length:
        grid = np.unique(np.floor(grid / step) * step)
    if of != "state":  # it is drawn where the measurements will come
        labels = _labels(present, given[None], np.zeros(1, int), 1)
        stops = _stops(compiled, given_inputs(compiled, inputs), labels, True) - now
        if len(stops):
            grid = stops
        elif spacing and (length <= _MOST_READINGS * spacing or compiled.space.accumulators):
            grid = spacing * np.arange(1, math.ceil(length / spacing - 1e-6))
        return course_to(compiled, present, np.append(grid[grid > 0], length), inputs, of)
    # Accumulators run on through these cuts, as they do on the way to one horizon.
    rows, _, describe_row = course_to(compiled, present, length, inputs)
    times = now + grid
    is_new = np.abs(times[:, None] - rows[:, Column.END]).min(axis=1) > 1e-9 * length
    owners = rows[:, Column.END].searchsorted(times[is_new])
    rows = Layout(rows).cut(owners, times[is_new], compiled.sensor.size)[0].rows
    rows[:, -compiled.sensor.size :] = 0
    fit_whole_steps(rows, compiled, present.calendar)
    return Course(rows, np.arange(len(rows)), lambda k: f"the way to {describe_row(0)}")


def _labels(present: Present, ends: Array, places: Places, n_given: int) -> RowLabels:
    lengths = np.diff(ends, prepend=0.0)
    return RowLabels(present.time + ends, lengths, present.calendar, n_given, places, is_rough=True)


def _planned_steps(horizons: Array, inputs: Mapping[str, Input], spacing: float | None) -> Array:
    """Return the ends of the rows up to one horizon, if an input has a value for each of them."""
    counts = {name: np.size(each.values) for name, each in inputs.items() if each.times is None}
    name = max(counts, key=counts.__getitem__, default="")
    if len(horizons) > 1 or (count := counts.get(name, 1)) <= 1:
        return np.empty(0)
    if not math.isclose(count * (spacing or 0), horizons[0], rel_tol=1e-6):
        fact = (
            f"rows {spacing:.6g} apart would make {horizons[0] / spacing:.6g}"
            if spacing
            else "no dt says how many rows there are"
        )
        raise ValueError(
            f"inputs[{name!r}] has {count} values on the way to the horizon, and {fact}. Give one "
            "number, or a horizon for each value, or a Series with dates."
        )
    return np.linspace(0, horizons[0], count + 1)[1:]


def _stops(
    compiled: CompiledModel, inputs: Mapping[str, Input], labels: RowLabels, takes_all: bool
) -> Array:
    """Return the times between the rows at which a dated input turns the state's course."""
    found = [
        turning_points(given.times, given.values, labels, takes_all)
        for name, moves in zip(compiled.input_names, compiled.moves_state, strict=True)
        if (given := inputs.get(name)) and given.times is not None and (moves or takes_all)
    ]
    return np.unique(np.concatenate([np.empty(0), *found]))


def _with_readings(layout: Layout, compiled: CompiledModel, spacing: float | None) -> Layout:
    """Let a continuous sensor's reading cover no more than the usual interval before its time."""
    rows = layout.rows
    is_read = rows[:, Column.MEASURED] > 0
    if (rows[is_read, Column.LENGTH] == 0).any():
        raise ValueError(
            "A ContinuousSensor averages over the interval before a horizon, so the horizons "
            "must be above 0 and all different."
        )
    owners = np.flatnonzero(is_read & (rows[:, Column.LENGTH] > (spacing or math.inf) * (1 + 1e-6)))
    if spacing is not None:
        layout, gaps = layout.cut(owners, rows[owners, Column.END] - spacing, compiled.sensor.size)
        layout.rows[gaps + 1, Column.LENGTH] = spacing
    return layout
