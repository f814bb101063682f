import os
import signal
import threading
import time

import pytest

from sparsecov.parallel.child import in_child


def test_what_a_library_prints_stays_out_of_the_result():
    assert in_child(os.write, 1, b"noise") == 5


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        ((int, "x"), ValueError, "invalid literal"),
        ((os._exit, 7), ChildProcessError, "status 7"),
        ((signal.raise_signal, signal.SIGKILL), MemoryError, "memory runs out"),
    ],
)
def test_failures_reach_the_caller(call, error, message):
    with pytest.raises(error, match=message):
        in_child(*call)


def test_ctrl_c_signal_ends_the_child_and_the_wait():
    # The sleep outlasts the whole suite's limit, so returning at all shows that it was cut short.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            in_child(time.sleep, 3600)
    finally:
        signal.signal(signal.SIGINT, previous)
