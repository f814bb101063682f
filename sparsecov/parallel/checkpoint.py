"""A folder of saved states, from which a run resumes on any number of ranks."""

from __future__ import annotations

import json
import os
import time
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from sparsecov._atomic import replacing
from sparsecov.errors import InputError
from sparsecov.parallel.ranks import Comm, is_root
from sparsecov.parallel.tasks import together

FORMAT_VERSION = 1
# NFS may go on denying that a new file exists for as long as it caches a folder.
PATIENCE_SECONDS = 60.0
_MANIFEST = "checkpoint.json"
_REMEDY = "repeat the first command to resume, or name an empty folder to start again"


class Checkpoint:
    """The `options` of a run, and one file for each of its tasks. Opening is collective.

    A task's file is written by whichever rank runs it.
    """

    def __init__(
        self, folder: str | os.PathLike[str], options: Mapping[str, Any], comm: Comm = None
    ) -> None:
        self.folder = Path(folder)
        with together(comm):
            if is_root(comm):
                self._claim(json.loads(json.dumps(options)))
        with together(comm):
            if not _appears(self.folder / _MANIFEST):
                raise InputError(
                    f"not every rank can see the checkpoint {folder}; use a shared file system"
                )

    def load(self, task: str) -> dict[str, np.ndarray] | None:
        """Return what `task` saved, if anything."""
        path = self.folder / f"{task}.npz"
        if not path.exists():
            return None
        try:
            with np.load(path, allow_pickle=False) as stored:
                return dict(stored)
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
            raise self.damaged(task) from None

    def save(self, task: str, arrays: Mapping[str, Any]) -> None:
        with replacing(self.folder / f"{task}.npz") as temporary:
            np.savez(temporary, **arrays)

    def damaged(self, task: str) -> InputError:
        path = self.folder / f"{task}.npz"
        return InputError(f"{path} is damaged; delete it, and that part will be done again")

    def _claim(self, options: dict[str, Any]) -> None:
        manifest = self.folder / _MANIFEST
        if not manifest.exists():
            if self.folder.exists() and (
                not self.folder.is_dir() or any(self.folder.glob("[!.]*"))
            ):
                raise InputError(
                    f"{self.folder} exists and is no checkpoint; name a new or empty folder"
                )
            try:
                self.folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise InputError(f"cannot create {self.folder}: {error.strerror}") from None
            with replacing(manifest) as temporary:
                temporary.write_text(json.dumps({"format_version": FORMAT_VERSION, **options}))
            return
        if not (saved := saved_options(self.folder)):
            raise InputError(f"{manifest} is damaged; name an empty folder")
        if saved.get("format_version") != FORMAT_VERSION:
            raise InputError(f"{self.folder} is from a newer sparsecov; upgrade, or start again")
        if changed := [name for name, value in options.items() if saved.get(name) != value]:
            raise InputError(
                f"the checkpoint {self.folder} was made with other data or options "
                f"({', '.join(changed)}); {_REMEDY}"
            )
        # A run that was killed outright leaves the files that it was writing.
        for leftover in self.folder.glob(".*.part.npz"):
            leftover.unlink(missing_ok=True)


def saved_options(folder: str | os.PathLike[str]) -> dict[str, Any]:
    """The options of the run that made a checkpoint; none if the folder is no sound one."""
    try:
        return dict(json.loads((Path(folder) / _MANIFEST).read_text()))
    except (OSError, ValueError, TypeError):
        return {}


def _appears(path: Path) -> bool:
    """Whether a file that another node has made shows here in time."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not path.exists():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.05)
        # Opening a folder makes the client ask the server again.
        for folder in path.parent.parent, path.parent:
            with suppress(OSError), os.scandir(folder):
                pass
    return True
