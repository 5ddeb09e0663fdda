# cython: cdivision=True
"""Plays slots on an absolute clock, without the GIL."""

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.stdint cimport int64_t


cdef extern from "runtime/paced_slots.h" nogil:
    const char* COBEAM_SLOTS_CAPSULE

    ctypedef struct cobeam_slots:
        void* self
        int64_t count
        int64_t (*play)(void*, int64_t, int64_t, int64_t) noexcept nogil


cdef extern from "runtime/wait.hpp" namespace "cobeam" nogil:
    int64_t wait_until(int64_t time, bint spin) noexcept


cdef class SlotClock:
    cdef object _wait
    cdef int64_t _period, _behind
    cdef bint _spin, _keeps_pace, _injected

    def __init__(self, int64_t period, *, bint spin, bint keeps_pace, wait):
        self._period = period
        self._spin = spin
        self._keeps_pace = keeps_pace
        self._wait = wait
        self._injected = wait is not None

    cdef int64_t _wait_until(self, int64_t time) except? -1 nogil:
        if not self._injected:
            return wait_until(time, self._spin)
        with gil:
            return self._wait(time)

    def play(self, capsule):
        """Returns how many of the slots were played, which is all unless one raised an error."""
        cdef cobeam_slots* slots = <cobeam_slots*>PyCapsule_GetPointer(capsule, COBEAM_SLOTS_CAPSULE)
        cdef int64_t row = 0, start, finished
        with nogil:
            # Resume as far behind (or ahead of) the clock as the last slots ended.
            start = self._wait_until(0) - self._behind
            while row < slots.count:
                finished = slots.play(slots.self, row, start, self._wait_until(start))
                if finished < 0:
                    break
                row += 1
                start += self._period
                if not self._keeps_pace and finished > start:
                    start += ((finished - start) // self._period + 1) * self._period
                self._behind = finished - start
        return row

    def idle(self, int64_t slots):
        """Keeps the pace with nothing to do, and returns how many slots ended before it woke."""
        cdef int64_t start, missed = 0
        with nogil:
            start = self._wait_until(0)
            for _ in range(slots):
                missed += self._wait_until(start) > start + self._period
                start += self._period
        return missed
