# The steps that cross one interval, as segments of equal steps.

cdef struct Segment:
    double start
    double h
    int steps
    int planned  # which of the step controller's segments it is, or is a part of
    int refinement  # how many times shorter its steps are than those


cdef struct Place:
    # The batch of steps under way. Start with `first_batch`.
    int segment
    int done  # steps of the segment that come before it
    int done_in_row
    int steps


@cython.final
cdef class Schedule:
    cdef Scratch memory
    cdef Segment* segments
    cdef int n_segments, n_steps

    def __init__(self):
        self.memory = Scratch()

    cdef int set_equal(self, const double* row, int steps) except -1 nogil:
        self.clear()
        self.open_segment(row[START], row[LENGTH] / max(steps, 1))
        self.segments[0].steps = self.n_steps = steps
        return 0

    cdef inline void clear(self) noexcept nogil:
        self.n_segments = self.n_steps = 0

    cdef int open_segment(self, double start, double h) except -1 nogil:
        """Append a segment with no steps yet."""
        self._insert(self.n_segments)
        self.segments[self.n_segments - 1] = Segment(
            start=start, h=h, steps=0, planned=self.n_segments - 1, refinement=1
        )
        return 0

    cdef inline Segment* last(self) noexcept nogil:
        return &self.segments[self.n_segments - 1]

    cdef inline Place first_batch(self, int longest) noexcept nogil:
        return Place(segment=0, done=0, done_in_row=0, steps=min(longest, self.segments[0].steps))

    cdef inline bint is_last(self, const Place* place) noexcept nogil:
        return place.done_in_row + place.steps == self.n_steps

    cdef bint next_batch(self, Place* place, int longest) noexcept nogil:
        """Move on to the next batch, if there is one. It lies within one segment."""
        if self.is_last(place):
            return False
        place.done += place.steps
        place.done_in_row += place.steps
        if place.done == self.segments[place.segment].steps:
            place.segment += 1
            place.done = 0
        place.steps = min(longest, self.segments[place.segment].steps - place.done)
        return True

    cdef inline double start_of(self, const Place* place) noexcept nogil:
        return self.segments[place.segment].start + place.done * self.segments[place.segment].h

    cdef int refine(self, Place* place, int parts, bint to_the_end, int longest) except -1 nogil:
        """Cut the batch's steps, or all from there on, into parts. `place` starts on those."""
        cdef Segment* segment
        cdef int k
        if place.done:
            self._split(place.segment, place.done)
            place.segment += 1
            place.done = 0
        if place.steps < self.segments[place.segment].steps:
            self._split(place.segment, place.steps)
        for k in range(place.segment, self.n_segments if to_the_end else place.segment + 1):
            segment = &self.segments[k]
            if self.n_steps + <double>segment.steps * (parts - 1) > MAX_STEPS:
                with gil:
                    raise TooManyStepsError()
            self.n_steps += segment.steps * (parts - 1)
            segment.steps *= parts
            segment.refinement *= parts
            segment.h /= parts
        place.steps = min(longest, self.segments[place.segment].steps)
        return 0

    cdef step_times(self):
        """Return the start and the length of each step, (steps, 2)."""
        cdef Segment segment
        cdef int k
        parts = []
        for k in range(self.n_segments):
            segment = self.segments[k]
            starts = segment.start + segment.h * np.arange(segment.steps)
            parts.append(np.column_stack([starts, np.full(segment.steps, segment.h)]))
        return np.concatenate(parts)

    cdef int _split(self, int k, int steps) except -1 nogil:
        self._insert(k)
        self.segments[k].steps = steps
        self.segments[k + 1].steps -= steps
        self.segments[k + 1].start += steps * self.segments[k].h
        return 0

    cdef int _insert(self, int k) except -1 nogil:
        """Make room at k, by moving the segments from there on up one place."""
        cdef Py_ssize_t n_words = (self.n_segments + 1) * sizeof(Segment) // 8 + 1
        self.segments = <Segment*>self.memory.extend(n_words)
        memmove(self.segments + k + 1, self.segments + k, (self.n_segments - k) * sizeof(Segment))
        self.n_segments += 1
        return 0
