"""Sums of products of samples, on a sparse pattern."""

from cython.parallel cimport prange
from libc.stdint cimport int64_t

cdef enum:
    RUN = 2048  # entries whose sums stay in cache while the samples pass


def add_products(
    const double[:, ::1] samples,
    const int64_t[::1] first,
    const int64_t[::1] second,
    double[::1] sums,
    int threads,
):
    """sums[k] += Σ samples[:, first[k]] · samples[:, second[k]]."""
    cdef Py_ssize_t run, k, step, count = sums.shape[0]
    cdef const double* sample
    for run in prange((count + RUN - 1) // RUN, nogil=True, num_threads=threads):
        for step in range(samples.shape[0]):
            sample = &samples[step, 0]
            for k in range(run * RUN, min(count, (run + 1) * RUN)):
                sums[k] += sample[first[k]] * sample[second[k]]
