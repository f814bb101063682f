"""One long call in a child process, which Ctrl-C can end. Python cannot interrupt C code."""

import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

from sparsecov.parallel.tasks import heartbeat

Result = TypeVar("Result")

_PROGRAM = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"


def in_child(function: Callable[..., Result], *arguments: Any) -> Result:
    """Return `function(*arguments)`, or raise what it raises. All of them must pickle."""
    # An embedded or frozen Python has no interpreter to start.
    if getattr(sys, "frozen", False) or "python" not in os.path.basename(sys.executable or ""):
        return function(*arguments)
    command, pipe = [sys.executable, "-c", _PROGRAM, *map(str, sys.path)], subprocess.PIPE
    request = pickle.dumps((function, arguments))
    with (
        subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe) as child,
        ThreadPoolExecutor(1) as pool,
    ):
        try:
            exchange = pool.submit(child.communicate, request)
            while not wait([exchange], timeout=0.2).done:
                heartbeat()
        finally:
            child.kill()
    reply, complaint = exchange.result()
    if child.returncode == -signal.SIGINT:
        raise KeyboardInterrupt
    if child.returncode == -signal.SIGKILL:
        raise MemoryError("the system killed a child process, as it does when memory runs out")
    if child.returncode:
        last = complaint.decode(errors="replace").strip().rpartition("\n")[2]
        raise ChildProcessError(f"a child process ended with status {child.returncode}: {last}")
    result, error = pickle.loads(reply)
    if error is not None:
        raise error
    return result


def serve() -> None:
    # Whatever a C library prints must stay out of the reply.
    with os.fdopen(os.dup(1), "wb") as reply:
        os.dup2(2, 1)
        if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:
            signal.signal(signal.SIGINT, signal.SIG_DFL)
        function, arguments = pickle.load(sys.stdin.buffer)
        try:
            outcome = function(*arguments), None
        except Exception as error:
            outcome = None, error
        pickle.dump(outcome, reply)
