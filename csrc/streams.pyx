"""Passes over large fields, fused and threaded so that they cost less than a transform."""

from cython cimport floating
from cython.parallel cimport prange

# The values of a block stay in the first-level cache while the samples stream past.
cdef enum:
    BLOCK = 1024
    SERIAL_BELOW = 65536


def survey(const floating[:, ::1] samples, double[::1] total, double[::1] low, double[::1] high,
           int threads):
    """Set each variable's sum and extremes. NaN and infinity show in the sum."""
    cdef Py_ssize_t size = samples.shape[1], start, k
    cdef int team = threads if size >= SERIAL_BELOW else 1
    if not (total.shape[0] == low.shape[0] == high.shape[0] == size and samples.shape[0]):
        raise ValueError("the arrays do not match")
    for start in prange(0, size, BLOCK, nogil=True, num_threads=team, schedule="static"):
        for k in range(samples.shape[0]):
            _absorb(&samples[k, start], &total[start], &low[start], &high[start],
                    min(BLOCK, size - start), k == 0)


cdef inline void _absorb(const floating* values, double* total, double* low, double* high,
                         Py_ssize_t count, bint first) noexcept nogil:
    cdef Py_ssize_t i
    cdef double value
    if first:
        for i in range(count):
            total[i] = low[i] = high[i] = values[i]
        return
    for i in range(count):
        value = values[i]
        total[i] += value
        low[i] = value if value < low[i] else low[i]
        high[i] = value if value > high[i] else high[i]


def subtract(const floating[:, ::1] samples, const double[::1] mean, double[:, ::1] out,
             int threads):
    """out = samples - mean."""
    cdef Py_ssize_t size = samples.shape[1], i, k
    cdef int team = threads if size >= SERIAL_BELOW else 1
    if not (mean.shape[0] == out.shape[1] == size and out.shape[0] == samples.shape[0]):
        raise ValueError("the arrays do not match")
    for k in range(samples.shape[0]):
        for i in prange(size, nogil=True, num_threads=team, schedule="static"):
            out[k, i] = samples[k, i] - mean[i]


def add_squares(const double[:, ::1] values, double[::1] total, bint paired, int threads):
    """total += Σₖ values², or Σₖ |values|² if they are `paired` as real and imaginary parts."""
    cdef Py_ssize_t size = total.shape[0], i, k
    cdef int team = threads if size >= SERIAL_BELOW else 1
    if values.shape[1] != (2 * size if paired else size):
        raise ValueError("the arrays do not match")
    for k in range(values.shape[0]):
        if paired:
            for i in prange(size, nogil=True, num_threads=team, schedule="static"):
                total[i] += (values[k, 2 * i] * values[k, 2 * i]
                             + values[k, 2 * i + 1] * values[k, 2 * i + 1])
        else:
            for i in prange(size, nogil=True, num_threads=team, schedule="static"):
                total[i] += values[k, i] * values[k, i]
