"""Who gets the cores. NumPy, SciPy and CHOLMOD each bring a BLAS with threads of its own."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

from sparsecov._core import openmp


@cache
def _controller() -> ThreadpoolController:
    # The controller sees only the libraries that are already loaded.
    import scipy.linalg  # noqa: F401

    import sparsecov.linalg.cholesky  # noqa: F401

    return ThreadpoolController()


def thread_count() -> int:
    """The threads that a kernel may start: OpenMP's, as OMP_NUM_THREADS or threadpoolctl set."""
    return openmp.max_threads()


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Give every BLAS `count` threads, then restore the caller's settings.

    Threaded kernels run under `blas_threads(1)`, and read `thread_count()` before they enter:
    a BLAS built on OpenMP shares its setting with them.
    """
    with _controller().limit(limits=count, user_api="blas"):
        yield


@contextmanager
def all_threads(count: int) -> Iterator[None]:
    """Give the kernels and every BLAS `count` threads, then restore the caller's settings."""
    with _controller().limit(limits=count):
        yield


@contextmanager
def without_openmp() -> Iterator[None]:
    """Run OpenMP regions on one thread: CHOLMOD 5 asks for four whatever the settings say."""
    levels = openmp.swap_active_levels(0)
    try:
        yield
    finally:
        openmp.swap_active_levels(levels)
