"""`sparsecov tune --command`, with real programs."""

import importlib
import json
import os
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import python_command, run_cli

import sparsecov
from sparsecov import InputError
from sparsecov.cli import main
from sparsecov.gcv.fitted_file import read_fitted

SIZE = 30
VALUES = 1.2 * np.random.default_rng(0).standard_normal(SIZE)
TABLE = pd.DataFrame({"lat": np.arange(SIZE), "lon": 0, "value": VALUES, "time": [1, 2] * 15})
# With A = gain × I, every probe of signs gives the exact trace.
SHRINK = """awk -F, -v gain="$3" 'NR > 1 { printf "%.17g\\n", gain * $1 }' "$1" > "$2"\n"""
COMMAND = "./analysis {data} {fitted} {gain}"
RISK = "--sigma-o 1 --criterion unbiased_risk --n-probes 2"
GAINS = "--set gain=0.01,0.2,0.5,0.9"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("obs.csv", index=False)
    script(SHRINK)


def script(text):
    Path("analysis").write_text(f"#!/bin/sh\n{text}")
    Path("analysis").chmod(0o755)


def tune(capsys, options, command=COMMAND):
    status = main(["tune", "obs.csv", "--command", command, "--json", *options.split()])
    printed = capsys.readouterr()
    assert status == 0, printed.err
    return json.loads(printed.out) | {"printed": printed.err}


def risk(gain, squares):
    return (1 - gain) ** 2 * squares + 2 * gain - 1


def test_the_scan_follows_the_closed_form_and_refines_to_its_minimum(capsys):
    result = tune(capsys, f"{RISK} {GAINS} --refine --plot curve.png")
    squares = np.mean(VALUES**2)
    for row in result["scan"]:
        assert row["unbiased_risk"] == pytest.approx(risk(row["gain"], squares))
    assert result["settings"]["gain"] == pytest.approx(max(1 - 1 / squares, 0.01), rel=0.02)
    assert Path("curve.png").stat().st_size


def test_partial_gcv_scores_the_chosen_rows_with_their_own_errors(capsys):
    errors = np.where(TABLE.time == 2, np.linspace(0.5, 1, SIZE), np.nan)
    TABLE.assign(error=errors).to_csv("obs.csv", index=False)
    result = tune(capsys, "--set gain=0.5 --score time=2")
    assert (result["n_observations"], result["n_used"], result["n_runs"]) == (30, 15, 5)
    assert result["unbiased_risk"] == pytest.approx(risk(0.5, np.nanmean((VALUES / errors) ** 2)))


def test_correlated_errors_whiten_the_residuals(capsys):
    errors = 0.5 ** np.abs(np.subtract.outer(np.arange(SIZE), np.arange(SIZE)))
    sparsecov.save(sparsecov.DenseCovariance(errors), "r.nc")
    result = tune(capsys, "--set gain=0.5 --error-model r.nc")
    squares = VALUES @ np.linalg.solve(errors, VALUES) / SIZE
    assert result["unbiased_risk"] == pytest.approx(risk(0.5, squares))


def test_settings_are_arguments_and_no_shell_reads_them(capsys):
    script('printf "%s\\n" "$@" > seen; head -1 "$1" > header\n' + SHRINK)
    command = COMMAND + " 'a b;$HOME' *.csv -n={count} {{x}} {lambda}"
    tune(capsys, f"{RISK} --set gain=0.5 --set count=7 --lambda 2", command)
    seen = Path("seen").read_text().splitlines()
    assert seen[2:] == ["0.5", "a b;$HOME", "*.csv", "-n=7", "{x}", "2.0"]
    assert Path("header").read_text() == "value,lat,lon,time\n"
    assert not Path(seen[0]).parent.exists()


@pytest.mark.parametrize(
    "fault, message",
    [
        ("echo out of range; exit 7", "status 7; it last printed 'out of range'"),
        ("echo why; echo Error termination. Backtrace:; seq 9; exit 1", "last printed 'why'"),
        ("kill -KILL $$", "signal 9"),
        ("exit 0", "wrote no file"),
        ('echo 1 > "$2"; exit 0', "holds 1 numbers"),
        ('echo "*****" > "$2"; exit 0', "line 1"),
    ],
)
def test_a_failed_run_is_reported_loses_no_other_and_is_tried_again(capsys, fault, message):
    script(f'if [ "$3" = 0.9 ] && [ ! -e mended ]; then {fault}; fi\n{SHRINK}')
    first = tune(capsys, f"{RISK} {GAINS} --checkpoint runs")
    assert [failure["parameters"] for failure in first["failures"]] == [{"gain": 0.9}] * 3
    assert message in first["failures"][0]["message"] and message in first["printed"]
    Path("mended").touch()
    second = tune(capsys, f"{RISK} {GAINS} --checkpoint runs")
    assert (second["n_runs"], second["n_resumed"], second["n_failed"]) == (3, 9, 0)
    assert second["scan"][:3] == first["scan"]


def test_a_checkpoint_grows_mends_itself_and_refuses_other_data(capsys):
    tune(capsys, f"{RISK} --set gain=0.2,0.5 --checkpoint runs")
    next(Path("runs").glob("*.npz")).write_text("cut short")
    script(SHRINK + "# changed\n")
    more = tune(capsys, f"{RISK} {GAINS} --n-probes 3 --checkpoint runs")
    assert (more["n_runs"], more["n_resumed"]) == (11, 5)
    assert "has changed" in more["printed"] and "damaged" in more["printed"]
    TABLE[1:].to_csv("obs.csv", index=False)
    line = f"tune obs.csv {RISK} {GAINS} --checkpoint runs --command"
    assert main([*line.split(), COMMAND]) == 2
    assert "(observations)" in capsys.readouterr().err


def has_ended(pid):
    for _ in range(200):
        try:
            if Path(f"/proc/{pid}/stat").read_text().split()[2] == "Z":
                return True
        except (FileNotFoundError, ProcessLookupError):
            return True
        time.sleep(0.05)
    return False


HANGS = "sleep 600 & echo $! > pid.part; mv pid.part pid; wait"


def test_a_run_that_hangs_is_stopped_with_what_it_started(capsys):
    script(HANGS)
    line = "tune obs.csv --sigma-o 1 --set gain=1 --n-probes 1 --timeout 1 --command"
    assert main([*line.split(), COMMAND]) == 3
    assert "stopped after 1 s" in capsys.readouterr().err
    assert has_ended(int(Path("pid").read_text()))


def test_a_terminated_search_ends_its_program_and_resumes(capsys, tmp_path):
    script(f'if [ "$3" = 0.5 ] && [ ! -e pid ]; then {HANGS}; fi\n{SHRINK}')
    options = f"{RISK} {GAINS} --checkpoint runs"
    words = python_command("-m", "sparsecov", "tune", "obs.csv", "--command", COMMAND)
    (tmp_path / "scratch").mkdir()
    environment = os.environ | {"TMPDIR": str(tmp_path / "scratch")}
    with subprocess.Popen([*words, *options.split()], env=environment) as search:
        while search.poll() is None and not Path("pid").exists():
            time.sleep(0.05)
        time.sleep(0.2)
        search.terminate()
    assert search.returncode == 128 + signal.SIGTERM
    assert has_ended(int(Path("pid").read_text())) and not list(Path("scratch").iterdir())
    assert tune(capsys, options)["n_resumed"] == 6


@pytest.mark.parametrize(
    "command, options, message",
    [
        (COMMAND, "--set gain=1", "--sigma-o"),
        (COMMAND, "--sigma-o 1", "nothing to tune"),
        (COMMAND, "--sigma-o 1 --set other=1", "{gain} has no values"),
        (COMMAND, "--sigma-o 1 --set gain=1 --iterations 5", "lacks {iterations}"),
        ("./analysis {data} {gain}", "--sigma-o 1 --set gain=1", "lacks {fitted}"),
        ("./analysis {data} {gain} > {fitted}", "--sigma-o 1 --set gain=1", "without a shell"),
        ("absent {data} {fitted} {gain}", "--sigma-o 1 --set gain=1", "no executable"),
        ("'open", "--sigma-o 1 --set gain=1", "cannot split"),
        (COMMAND, "--set gain=$(date)", "expected numbers"),
        (COMMAND, "--set data=1", "cannot be called"),
        (COMMAND, "--set gain=1 --set gain=2", "each name once"),
        (COMMAND, "--set gain=1 -o tuned.nc", "belongs to a MODEL"),
        (COMMAND, "--set gain=1 obs.csv", "takes the place of MODEL"),
        (COMMAND, "--set gain=1 --sigma-o 1 --score time=9", "no row has"),
        (COMMAND, "--set gain=1 --sigma-o 1 --criterion gml", "determinant"),
        (None, "", "give MODEL and OBS"),
        (None, "obs.csv --refine", "belongs to --command"),
    ],
)
def test_bad_options_end_with_status_2(capsys, command, options, message):
    given = [] if command is None else ["--command", command]
    assert main(["tune", "obs.csv", *given, *options.split()]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    "text, iterations, expected",
    [
        ("\ufefffitted\r\n1\r\n\r\n2 # second\r\n3", None, [[1, 2, 3]]),
        (" 1.5D+00, 2.5-100\n 3.0d0", None, [[1.5, 2.5e-100, 3]]),
        ("2*0.5 1E1", None, [[0.5, 0.5, 10]]),
        ("1 2 3\n4 5 6\n7 8 9", 2, [[1, 2, 3], [4, 5, 6]]),
        ("1\n2\n3\n4\n5\n6\n", 9, [[1, 2, 3], [4, 5, 6]]),
        ("1 0.5\n2 0.5\n3 0.5", 2, "order of the numbers"),
        ("1,5\n2,5\n3,5", None, "holds 6 numbers"),
        ("1\n2\n3\n4", 2, "holds 4 numbers"),
        ("1\nerror\n3", None, "line 2"),
        ("", None, "holds 0 numbers"),
    ],
)
def test_fitted_values_are_read_as_fortran_writes_them(text, iterations, expected):
    Path("fitted").write_text(text, "utf-8")
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            read_fitted(Path("fitted"), 3, iterations)
    else:
        assert read_fitted(Path("fitted"), 3, iterations).tolist() == expected


def test_the_fortran_example_is_tuned_on_two_ranks_to_near_its_least_error(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    example = importlib.import_module("gcv_program")
    experiment = example.Experiment(example.compile_program(tmp_path), tmp_path, 0, count=300)
    done = run_cli(*experiment.arguments(), "--n-probes", 2, ranks=2)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert (result["n_runs"], result["n_failed"]) == (18 * 3, 0)
    assert experiment.inefficiency(result["settings"]) < 1.1


def test_identifiers_reach_the_program_as_they_were(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = f"value,id,key,share\n1.5,1,{2**53 + 1},0.5\n2.5,NaN,{2**53 + 3},1.0\n"
    (tmp_path / "o.csv").write_text(text)
    script = 'cp "$0" seen.csv; echo "$2" "$2" > "$1"'
    line = f"sh -c '{script}' {{data}} {{fitted}} {{w}}"
    assert main(["tune", "o.csv", "--command", line, "--set", "w=1,2", "--sigma-o", "1"]) == 0
    seen = (tmp_path / "seen.csv").read_text()
    assert [row.partition(",")[2] for row in seen.split()] == [
        row.partition(",")[2] for row in text.split()
    ]


def test_too_many_combinations_are_refused_at_once(tmp_path, capsys):
    (tmp_path / "o.csv").write_text("value\n1\n2\n")
    sets = [f"--set={name}=1e-30:1e30" for name in "abc"]
    line = "true {folder} {a} {b} {c}"
    assert main(["tune", str(tmp_path / "o.csv"), "--command", line, *sets]) == 2
    assert "5,929,741 combinations" in capsys.readouterr().err
