"""What all commands share: statuses, messages, output, and quick help."""

import json
import logging
import sys
import types

import click
import numpy as np
import pytest
from grid_files import clean, saved
from support import run_python

from sparsecov import ConvergenceError, InputError, NoEstimateError, SparsecovError
from sparsecov.cli import main
from sparsecov.cli.main import COMMANDS
from sparsecov.cli.options import field_options, with_comm
from sparsecov.cli.output import print_json, print_table
from sparsecov.errors import warn
from sparsecov.parallel.progress import report_count


@pytest.fixture
def run(monkeypatch, capsys):
    """Run a function as a subcommand; return its status, output and messages."""

    def as_command(function, *arguments):
        module = types.SimpleNamespace(command=click.command()(function))
        monkeypatch.setitem(sys.modules, "sparsecov.cli.trial", module)
        monkeypatch.setitem(COMMANDS, "trial", "")
        return main(["trial", *arguments]), *capsys.readouterr()

    return as_command


class Stopped(SparsecovError):
    exit_status = 143


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (InputError("bad"), 2, "error: bad"),
        (NoEstimateError("none"), 3, "error: none"),
        (ConvergenceError("slow"), 3, "error: slow"),
        (Stopped("saved"), 143, "error: saved"),
        (KeyboardInterrupt(), 130, "interrupted"),
        (MemoryError(), 2, "error: out of memory;"),
        (OSError(28, "No space left", "a.nc"), 2, "error: a.nc: No space left"),
        (KeyError("k"), 1, "error: unexpected KeyError"),
    ],
)
def test_status_and_one_line(run, error, status, message):
    def fail():
        raise error

    found, out, err = run(fail)
    assert (found, out, err.count("\n")) == (status, "", 1) and err.startswith(message)


def test_traceback_on_request(run, monkeypatch):
    monkeypatch.setenv("SPARSECOV_TRACEBACK", "1")
    assert "Traceback" in run(lambda: 1 / 0)[2]


@pytest.mark.parametrize("words", [[], ["nonsense"], ["info", "--nonsense"], ["info", "absent.nc"]])
def test_bad_usage(words, capsys):
    assert main(words) == 2
    out, err = capsys.readouterr()
    assert out == "" and "--help" in err


def talk():
    logging.getLogger("sparsecov.trial").info("step %d", 1, extra={"progress": (1, 4)})
    warn("careful")
    warn("careful")
    print_json({"x": np.float32("nan"), "y": np.array([1, np.inf]), "n": np.int64(3)})


def test_results_go_to_stdout_and_the_rest_to_stderr(run):
    status, out, err = run(talk)
    assert status == 0 and json.loads(out) == {"x": None, "y": [1, None], "n": 3}
    assert err.endswith(" s] step 1\nwarning: careful\n") and "\r" not in err
    assert run(talk, "--quiet")[2] == "warning: careful\n"


def test_a_log_gets_the_count_and_the_time_left_every_few_seconds(run, monkeypatch):
    clock = types.SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr("sparsecov.cli.messages.time", clock)

    def resumed():
        for done in range(400, 450):
            report_count(logging.getLogger("sparsecov.trial"), "rows", done, 1000)
            clock.now += 0.125

    assert run(resumed)[2].splitlines() == [
        "[    0.0 s] rows: 400 of 1000",
        "[    3.0 s] rows: 424 of 1000; about 70 s left",
        "[    6.0 s] rows: 448 of 1000; about 70 s left",
    ]


def test_terminal_gets_a_live_bar(run, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    err = run(talk)[2]
    assert "1/4" in err and err.endswith("\rwarning: careful\n") and err.count("\n") == 1


def test_table_is_aligned_and_text_stays_text(capsys):
    print_table(["name", "value"], [["a\x1b[2J", 1 / 3], ["b", None]])
    assert capsys.readouterr().out.splitlines() == [
        r"name         value",
        r"a\x1b[2J  0.333333",
        r"b                -",
    ]


def test_field_options(run, tmp_path):
    @field_options
    @with_comm
    def describe(source, comm):
        field = source.open(comm)
        print_json([field.n_samples, field.size, field.grid.periodic, source.attrs()])

    files = [saved(clean()[k : k + 18], tmp_path / f"{k}.nc") for k in (18, 0)]
    out = run(describe, *files, "--sel", "lat=0:20", "--sel", "time=2001", "--periodic", "no")[1]
    record = {"input_files": "18.nc, 0.nc", "sel": "lat=0:20 time=2001"}
    assert json.loads(out) == [12, 16, False, record]


def test_help_imports_nothing_heavy():
    script = """
import sys
from sparsecov.cli import main
from sparsecov.cli.main import COMMANDS
for words in [], *([name] for name in COMMANDS):
    assert main([*words, "--help"]) == 0, words
    heavy = {"numpy", "scipy", "xarray", "pandas", "matplotlib", "mpi4py"} & set(sys.modules)
    assert not heavy, (words, heavy)
"""
    done = run_python("-c", script)
    assert done.returncode == 0, done.stderr
