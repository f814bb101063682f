"""Sharing work among ranks so that an error on one is raised on all, and none hangs."""

import logging
import pickle
from array import array
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Event
from typing import TypeVar

from sparsecov.errors import SparsecovError
from sparsecov.parallel.collectives import allgather
from sparsecov.parallel.node import shared_node
from sparsecov.parallel.progress import report_count
from sparsecov.parallel.ranks import Comm, rank_count, wait_for

Item = TypeVar("Item")
Result = TypeVar("Result")

# The private communicator on which a failing rank tells the others to stop.
_alarm: ContextVar[Comm] = ContextVar("alarm", default=None)
_stop: ContextVar[Event | None] = ContextVar("stop", default=None)


class _OtherRankFailed(BaseException):
    """Unwinds a healthy rank's task. It is no Exception, so that the task cannot swallow it."""


def heartbeat() -> None:
    """Abandon the running task if another rank's has failed. Long loops call this."""
    alarm = _alarm.get()
    if alarm is not None and alarm.iprobe():
        raise _OtherRankFailed
    if (stop := _stop.get()) is not None and stop.is_set():
        raise CancelledError


@contextmanager
def stopped_by(stop: Event) -> Iterator[None]:
    """Let another thread end this one's task, at its next `heartbeat`."""
    token = _stop.set(stop)
    try:
        yield
    finally:
        _stop.reset(token)


def share_out(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    *,
    comm: Comm = None,
    costs: Sequence[float] | None = None,
    what: str = "",
) -> list[Result]:
    """Return `[function(item) for item in items]` on every rank, each computed on one.

    Items go dearest first to the rank with the least work, so the same `costs` always give
    the same owners. Results must pickle. The log counts a rank's items as `what`. Collective.
    """
    if rank_count(comm) == 1:
        return [function(item) for item in _counted(items, what)]
    costs = costs if costs is not None else [1.0] * len(items)
    mine, results = my_share(costs, comm), {}
    # The memory of a factorization grows about as this power of its work.
    weight = max(costs[mine[0]], 1e-300) ** 0.75 if mine else 0.0
    with shared_node(comm, weight=weight), interruptible(comm):
        for index in _counted(mine, what):
            heartbeat()
            results[index] = function(items[index])
        # What does not pickle must fail here, where all ranks learn of it. No array is copied.
        pickle.dumps(results, protocol=5, buffer_callback=lambda _: None)
    for part in allgather(results, comm):
        results.update(part)
    return [results[index] for index in range(len(items))]


def _counted(items: Sequence[Item], what: str) -> Iterator[Item]:
    for done, item in enumerate(items):
        if what:
            report_count(logging.getLogger(__name__), what, done, len(items))
        yield item


def my_share(costs: Sequence[float], comm: Comm) -> list[int]:
    """Return the indices of this rank's items, dearest first."""
    loads = [0.0] * rank_count(comm)
    mine = []
    for index in sorted(range(len(costs)), key=lambda index: -costs[index]):
        owner = loads.index(min(loads))
        loads[owner] += costs[index]
        if comm is None or owner == comm.rank:
            mine.append(index)
    return mine


@contextmanager
def together(comm: Comm) -> Iterator[None]:
    """Raise on every rank what the body raised on any. Collective; the body must not be."""
    if rank_count(comm) == 1:
        yield
        return
    failure = None
    try:
        yield
    except _OtherRankFailed:
        pass
    except BaseException as error:
        failure = error
    own, total = array("i", [failure is not None]), array("i", [0])
    wait_for(comm.Iallreduce(own, total))
    if not total[0]:
        return
    failures = allgather(None if failure is None else _portable(failure), comm)
    if failure is not None:
        raise failure
    for other in failures:
        if other is not None:
            raise other


@contextmanager
def interruptible(comm: Comm) -> Iterator[None]:
    """Like `together`, but a failure also reaches the other ranks' next `heartbeat`."""
    if rank_count(comm) == 1:
        yield
        return
    alarm = comm.Dup()
    token = _alarm.set(alarm)
    notices = []
    try:
        with together(comm):
            try:
                yield
            except _OtherRankFailed:
                raise
            except BaseException:
                notices = [alarm.isend(None, rank) for rank in range(comm.size)]
                raise
    finally:
        _alarm.reset(token)
        for _ in range(comm.allreduce(int(bool(notices)))):
            alarm.recv()
        for notice in notices:
            notice.wait()
        alarm.Free()


def _portable(error: BaseException) -> BaseException:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return SparsecovError(f"{type(error).__name__} on another rank: {error}")
