# Hearing Ctrl-C while threads are at work on their blocks.

cdef enum:
    WORK_BETWEEN_SIGNALS = 1 << 22  # in trajectory steps, or jumps


@cython.final
cdef class Interruption:
    """What a signal's handler raised. It cannot leave the threads, so it waits for them here."""

    cdef object error
    cdef volatile bint has_come

    cdef void listen(self) noexcept with gil:
        try:
            PyErr_CheckSignals()
        except BaseException as error:
            self.error, self.has_come = error, True

    cdef int deliver(self) except -1 with gil:
        error, self.error, self.has_come = self.error, None, False
        raise error


cdef int may_go_on(const Block* block) except -1 nogil:
    """Look for signals in the midst of a block. After one, raise or, on threads, return False."""
    if block.interruption == NULL:
        check_signals()
        return True
    if block.thread == 0:  # the caller's own, which alone can run a handler
        (<Interruption>block.interruption).listen()
    return not (<Interruption>block.interruption).has_come
