"""The OpenMP settings that threadpoolctl does not reach."""

cdef extern from "<omp.h>" nogil:
    int omp_get_max_threads()
    int omp_get_max_active_levels()
    void omp_set_max_active_levels(int)


def max_threads():
    return omp_get_max_threads()


def swap_active_levels(int levels):
    """Set how deeply parallel regions may nest, and return the old depth."""
    cdef int old = omp_get_max_active_levels()
    omp_set_max_active_levels(levels)
    return old
