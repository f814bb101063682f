import os
import signal
import subprocess
import sys
import threading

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


def test_ctrl_c_signal_ends_the_child_and_the_wait(tmp_path):
    work = f"import time; time.sleep(30); open({str(tmp_path / 'done')!r}, 'w')"
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            in_child(exec, work, {})
    finally:
        signal.signal(signal.SIGINT, previous)
    assert not (tmp_path / "done").exists()


def test_without_an_interpreter_the_call_runs_here(monkeypatch):
    assert in_child(os.getpid) != os.getpid()
    monkeypatch.setattr(sys, "executable", "/missing/python")
    assert in_child(os.getpid) == os.getpid()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux ends orphans")
def test_a_signal_that_kills_the_parent_ends_the_child(tmp_path):
    os.mkfifo(pipe := tmp_path / "held")
    hold = f"import time; f = open({str(pipe)!r}, 'wb', 0); time.sleep(30); f.write(b'alive')"
    program = f"from sparsecov.parallel.child import in_child; in_child(exec, {hold!r}, dict())"
    with subprocess.Popen([sys.executable, "-c", program]) as parent, open(pipe) as held:
        parent.kill()
        assert held.read() == ""
