"""Who gets the cores. NumPy, SciPy and CHOLMOD each bring a BLAS with threads of its own."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

from threadpoolctl import ThreadpoolController

from sparsecov._core import openmp

# A BLAS built on OpenMP shares its setting with the kernels, so theirs is kept aside.
_kernel_threads: ContextVar[int | None] = ContextVar("kernel_threads", default=None)


@cache
def _controller() -> ThreadpoolController:
    # The controller sees only the libraries that are already loaded.
    import scipy.linalg  # noqa: F401

    import sparsecov.linalg.cholesky  # noqa: F401

    return ThreadpoolController()


def thread_count() -> int:
    """The threads that a kernel may start: OpenMP's, as OMP_NUM_THREADS or threadpoolctl set."""
    return _kernel_threads.get() or openmp.max_threads()


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Give every BLAS `count` threads, then restore the caller's settings.

    Threaded kernels run under `blas_threads(1)`.
    """
    token = _kernel_threads.set(thread_count())
    try:
        with _controller().limit(limits=count, user_api="blas"):
            yield
    finally:
        _kernel_threads.reset(token)


@contextmanager
def all_threads(count: int) -> Iterator[None]:
    """Give the kernels and every BLAS `count` threads, then restore the caller's settings."""
    token = _kernel_threads.set(None)
    try:
        with _controller().limit(limits=count):
            yield
    finally:
        _kernel_threads.reset(token)


@contextmanager
def without_openmp() -> Iterator[None]:
    """Run OpenMP regions on one thread: CHOLMOD 5 asks for four whatever the settings say."""
    levels = openmp.swap_active_levels(0)
    try:
        yield
    finally:
        openmp.swap_active_levels(levels)
