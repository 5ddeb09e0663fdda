# cython: boundscheck=False, wraparound=False, cdivision=True
"""Steps a driver once per slot on an absolute clock, without the GIL."""

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.stdint cimport INT64_MAX, int64_t


cdef extern from "runtime/stepper.h" nogil:
    const char* COBEAM_STEPPER_CAPSULE

    ctypedef struct cobeam_profile:
        pass

    ctypedef struct cobeam_request:
        const void* h
        void* out
        int h_is_double
        int out_is_double
        const double* weights
        int64_t due
        cobeam_profile* profile
        int wants_rates
        const void* source
        const double* error
        const void* handover

    ctypedef struct cobeam_report:
        int status
        int iterations
        int64_t finished
        int64_t stale_subbands

    ctypedef struct cobeam_stepper:
        void* driver
        void (*step)(void*, const cobeam_request*, cobeam_report*) noexcept nogil


cdef extern from "runtime/feed.h" nogil:
    const char* COBEAM_FEED_CAPSULE

    ctypedef struct cobeam_feed:
        void* self
        void (*observe)(void*, int64_t) noexcept nogil
        void (*forecast)(void*, int64_t, cobeam_request*) noexcept nogil


cdef extern from "runtime/wait.hpp" namespace "cobeam" nogil:
    int64_t wait_until(int64_t time, bint spin) noexcept


# Columns of a slot's record. Times are nanoseconds after the slot's scheduled start.
cdef enum:
    WOKE, FINISHED, STATUS, ITERATIONS, STALE, OBSERVE, FORECAST, PROFILE

KERNELS = ("forecasting", "intake", "gram", "inverse", "water_filling", "product")
FIELDS = ("woke", "finished", "status", "iterations", "stale_subbands", "observe", "forecast")
FIELDS += (*KERNELS, "forming", "output")  # a cobeam_profile


cdef class SlotClock:
    cdef object _driver, _wait
    cdef cobeam_stepper* _stepper
    cdef int64_t _period, _behind
    cdef bint _spin, _enforce, _profile, _injected, _idle

    def __init__(self, driver, int64_t period, *, bint spin, bint enforce, bint profile, wait):
        self._driver = driver
        self._idle = driver is None  # the loop then only keeps time
        if hasattr(driver, "stepper"):  # otherwise it is written in Python, and takes the GIL
            self._stepper = <cobeam_stepper*>PyCapsule_GetPointer(
                driver.stepper(), COBEAM_STEPPER_CAPSULE
            )
        self._period = period
        self._spin = spin
        self._enforce = enforce
        self._profile = profile
        self._wait = wait
        self._injected = wait is not None

    cdef int64_t _wait_until(self, int64_t time) except? -1 nogil:
        if not self._injected:
            return wait_until(time, self._spin)
        with gil:
            return self._wait(time)

    def run(
        self,
        const unsigned char[:, ::1] channels,
        bint is_double,
        const double[::1] weights,
        unsigned char[:, ::1] precoders,
        int64_t[:, ::1] records,
        feed=None,
        form=None,
    ):
        """With a `feed`, the driver gets forecasts. `form` then puts each one into the only row of
        `channels`, for a driver that needs an array.
        """
        cdef cobeam_feed* soundings = NULL
        cdef bint forms = form is not None
        cdef cobeam_request request
        cdef cobeam_report report
        cdef Py_ssize_t slot, row, slots = precoders.shape[0]
        cdef int64_t start, woke, observed
        if feed is not None:
            soundings = <cobeam_feed*>PyCapsule_GetPointer(feed, COBEAM_FEED_CAPSULE)
        if (channels.shape[0], records.shape[0], records.shape[1]) != (
            slots if feed is None else 1, slots, len(FIELDS)
        ):
            raise ValueError("channels, precoders and records must have a row per slot")
        request.h_is_double = is_double
        request.out_is_double = is_double
        request.profile = NULL
        request.wants_rates = False
        request.weights = request.error = NULL
        request.source = request.handover = NULL
        if weights is not None:
            request.weights = &weights[0]
        with nogil:
            # Resume as far behind (or ahead of) the clock as the last run ended.
            start = self._wait_until(0) - self._behind
            report.finished = start
            for slot in range(slots):
                woke = self._wait_until(start)
                records[slot, WOKE] = woke - start
                row = slot if soundings == NULL else 0
                observed = woke
                if soundings != NULL:
                    soundings.observe(soundings.self, slot)
                    observed = self._wait_until(0)
                    records[slot, OBSERVE] = observed - woke
                if self._enforce and observed >= start + self._period:
                    # Its deadline has gone by: rejoin the clock rather than queue behind it.
                    report.status = -1
                    report.iterations = report.stale_subbands = 0
                    report.finished = observed
                elif self._idle:
                    report.status = report.iterations = report.stale_subbands = 0
                    report.finished = woke
                else:
                    if soundings != NULL:
                        soundings.forecast(soundings.self, slot, &request)
                        if forms:
                            request.source = request.error = NULL
                            with gil:
                                form()
                        records[slot, FORECAST] = self._wait_until(0) - observed
                    request.h = &channels[row, 0]
                    request.out = &precoders[slot, 0]
                    request.due = start + self._period if self._enforce else INT64_MAX
                    if self._profile:
                        request.profile = <cobeam_profile*>&records[slot, PROFILE]
                    if self._stepper != NULL:
                        self._stepper.step(self._stepper.driver, &request, &report)
                    else:
                        with gil:
                            kind = "D" if is_double else "F"
                            stepped = self._driver.step(
                                channels.base[row].view(kind),
                                None if weights is None else weights.base,
                                precoders.base[slot].view(kind),
                                request.due if self._enforce else None,
                                False,
                            )
                            report.status = stepped.status
                            report.finished = stepped.finished
                            report.stale_subbands = stepped.stale_subbands
                            report.iterations = len(stepped.history)
                records[slot, FINISHED] = report.finished - start
                records[slot, STATUS] = report.status
                records[slot, ITERATIONS] = report.iterations
                records[slot, STALE] = report.stale_subbands
                start += self._period
                if not self._enforce and report.finished > start:
                    # Every slot must be computed, so skip ticks of the clock instead.
                    start += ((report.finished - start) // self._period + 1) * self._period
            self._behind = report.finished - start
