"""A user's analysis program as a black box: a table goes in, and fitted values come out."""

import hashlib
import json
import re
import shlex
import shutil
import tempfile
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sparsecov._arrays import Floats
from sparsecov.errors import InputError, warn
from sparsecov.gcv.fitted_file import read_fitted
from sparsecov.gcv.runs import RunError
from sparsecov.parallel.checkpoint import Checkpoint
from sparsecov.parallel.process import run_process

FILES = ("data", "fitted", "folder")
_PLACEHOLDER = re.compile(r"\{\{|\}\}|\{([A-Za-z_]\w*)\}")
_SHELL_WORD = re.compile(r"\d?[<>].*|[|&;]+")
# What gfortran and Intel Fortran print after the message that tells the cause.
_BACKTRACE = re.compile(r"^(?:Error termination\.|Backtrace for|Image +PC)", re.MULTILINE)
_FIRST_COLUMNS = ("value", "lat", "lon", "level", "error")


class Command:
    """The words of a command line, with a {name} wherever a file or a setting goes."""

    def __init__(self, text: str, settings: Collection[str]) -> None:
        try:
            self.words = shlex.split(text)
        except ValueError as error:
            raise InputError(f"cannot split the command into words: {error}") from None
        if shell := next(filter(_SHELL_WORD.fullmatch, self.words), None):
            raise InputError(
                f"the command runs without a shell, so {shell!r} would only be an argument; put "
                "redirections and pipes in a script, and name that"
            )
        named = {name for word in self.words for name in _PLACEHOLDER.findall(word)} - {""}
        if unknown := sorted(named - {*FILES, *settings}):
            raise InputError(f"{{{unknown[0]}}} has no values; give --set {unknown[0]}=VALUES")
        # A program that finds its files in {folder} needs neither of their names.
        needed = [*settings] if "folder" in named else ["data", "fitted", *settings]
        if lacking := [name for name in needed if name not in named]:
            raise InputError(
                f"the command lacks {{{lacking[0]}}}; put it where the program reads it"
            )
        found = shutil.which(self.words[0])
        if found is None:
            raise InputError(
                f"there is no executable {self.words[0]!r}; give its path, as in ./analysis"
            )
        self.executable = Path(found)

    def filled(self, values: dict[str, Any]) -> list[str]:
        def fill(match: re.Match[str]) -> str:
            return str(values[match[1]]) if match[1] else match[0][0]

        return [_PLACEHOLDER.sub(fill, word) for word in self.words]


class Program:
    """`program(data, **settings)` runs the command in a scratch folder of its own.

    With a `checkpoint`, each sound result is saved under its data and settings. So a search
    resumes on any number of ranks, and can be extended by further values or probes.

    Attributes:
        n_started, n_reused: how many runs this rank started, and took from the checkpoint.
    """

    def __init__(
        self, command: Command, table: pd.DataFrame, iterations: int | None, timeout: float | None
    ) -> None:
        self._command, self._iterations, self._timeout = command, iterations, timeout
        first = [name for name in _FIRST_COLUMNS if name in table]
        self._table = table[first + [name for name in table if name not in first]]
        # The reader makes floats of identifiers, which a program may read as integers.
        others = self._table.iloc[:, len(first) :].select_dtypes("float")
        whole = ((others % 1 == 0) & (others.abs() < 2**53) | others.isna()).all()
        self._written = self._table.astype(dict.fromkeys(whole.index[whole], "Int64"))
        self._version = "unread"
        with suppress(OSError), command.executable.open("rb") as file:
            self._version = hashlib.file_digest(file, "sha256").hexdigest()
        self.checkpoint: Checkpoint | None = None
        self.n_started = self.n_reused = 0

    def identity(self) -> dict[str, Any]:
        """What all runs of one checkpoint must share."""
        table = hashlib.sha256(self._text(self._table).encode()).hexdigest()
        return {"command": self._command.words, "observations": table}

    def __call__(self, data: Floats, /, **settings: Any) -> Floats:
        if self._iterations is not None:
            settings["iterations"] = self._iterations
        # Single precision, since the last bits of a perturbation may differ between nodes.
        change = (data - self._table["value"].to_numpy()).astype(np.float32)
        numbers = {name: float(value) for name, value in sorted(settings.items())}
        key = json.dumps([numbers, self._iterations]).encode() + change.tobytes()
        task = f"run-{hashlib.sha256(key).hexdigest()[:24]}"
        fitted = self._saved(task, len(data))
        if fitted is None:
            fitted = self._run(data, settings, task)
        return fitted[0] if self._iterations is None else fitted

    def _saved(self, task: str, count: int) -> Floats | None:
        try:
            saved = self.checkpoint.load(task) if self.checkpoint else None
        except InputError:
            saved = {}
        if saved is None:
            return None
        if np.shape(saved.get("fitted", 0))[1:] != (count,):
            warn("a saved run was damaged, and is done again")
            return None
        if str(saved.get("program")) != self._version:
            warn(
                f"{self._command.words[0]} has changed since some runs were saved; if its results "
                "have too, start again in an empty folder"
            )
        self.n_reused += 1
        return saved["fitted"]

    def _run(self, data: Floats, settings: dict[str, Any], task: str) -> Floats:
        self.n_started += 1
        with tempfile.TemporaryDirectory(prefix="sparsecov-", ignore_cleanup_errors=True) as name:
            folder = Path(name).absolute()
            files = {"data": folder / "data.csv", "fitted": folder / "fitted.txt", "folder": folder}
            files["data"].write_text(self._text(self._written.assign(value=data)), "utf-8")
            words, printed = self._command.filled(settings | files), folder / "printed.log"
            try:
                with printed.open("wb") as output:
                    fault = run_process(
                        words, output, self._timeout, lambda: shutil.rmtree(folder, True)
                    )
                if fault is not None:
                    raise InputError(f"the program {fault}")
                fitted = read_fitted(files["fitted"], len(data), self._iterations)
            except (InputError, OSError) as error:
                raise RunError(f"{error}{self._evidence(printed, task)}") from None
        # A diverged run still has its earlier iterates, and would diverge again.
        if self.checkpoint:
            self.checkpoint.save(task, {"fitted": fitted, "program": self._version})
        return fitted

    def _evidence(self, printed: Path, task: str) -> str:
        """The end of what a failed run printed, and where the whole is kept."""
        text = ""
        with suppress(OSError):
            with printed.open("rb") as file:
                file.seek(max(printed.stat().st_size - 10_000, 0))
                end = file.read().decode(errors="replace")
            lines = (_BACKTRACE.split(end)[0].strip() or end.strip()).splitlines()
            lines = [line.strip() for line in lines if line.strip()]
            if lines:
                text = f"; it last printed {' | '.join(lines[-3:])[-200:]!r}"
            if lines and self.checkpoint:
                text += f" (see {shutil.copy(printed, self.checkpoint.folder / f'{task}.log')})"
        return text

    @staticmethod
    def _text(table: pd.DataFrame) -> str:
        # Fortran takes an empty field for "keep the last value", but reads NaN.
        return table.to_csv(index=False, na_rep="NaN", date_format="%Y-%m-%dT%H:%M:%S")
