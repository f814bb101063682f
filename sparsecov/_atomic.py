"""Writing a file or a folder so that it is either whole or not changed at all."""

import os
import secrets
import shutil
import signal
import threading
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from sparsecov.errors import InputError

PathLike = str | os.PathLike[str]

_unfinished: set[Path] = set()


def check_output(path: PathLike | None, inputs: Iterable[PathLike | None] = ()) -> None:
    """Refuse an output that cannot be written or is one of `inputs`, before work is spent on it."""
    if path is None:
        return
    target = _target(path)
    for source in inputs:
        present = source is not None and target.exists() and os.path.exists(source)
        if present and os.path.samefile(str(source), target):
            raise InputError(f"the output {path} is also an input; give the output another name")
    # Only trying tells: permission bits know nothing of read-only mounts and quotas.
    with _temporary_beside(target):
        pass


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield an empty file beside `path`, with its suffix, that replaces `path` on success."""
    target = _target(path)
    with _temporary_beside(target, Path(path).suffix) as temporary:
        try:
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            if target.exists():
                shutil.copymode(target, temporary)
            os.replace(temporary, target)
        except OSError as error:
            raise write_error(path, error.strerror or str(error)) from None


def check_folder(path: PathLike, names: Collection[str], inputs: Iterable[PathLike] = ()) -> None:
    """As `check_output`, for a folder of `names`. One that holds anything else is not replaced."""
    target = Path(os.path.realpath(path))
    for source in map(Path, map(os.path.realpath, inputs)):
        if source.is_relative_to(target) or target.is_relative_to(source):
            raise InputError(f"the output {path} overlaps the input {source}; name a new folder")
    if target.exists() and not target.is_dir():
        raise InputError(f"cannot write {path}: it is a file, and a folder is needed; name one")
    for held in (entry.relative_to(target) for entry in target.rglob("*") if not entry.is_dir()):
        if not any(held.is_relative_to(name) for name in names):
            raise InputError(f"cannot replace {path}: it also holds {held}; name a new folder")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {target.parent}; create it")
    with _temporary_beside(target):
        pass


@contextmanager
def replacing_folder(path: PathLike, names: Collection[str]) -> Iterator[Path]:
    """Yield an empty folder for `names` that becomes `path` on success: it is whole or absent."""
    check_folder(path, names)
    target = Path(os.path.realpath(path))
    with _temporary_beside(target) as scratch:
        try:
            scratch.unlink()
            (new := scratch / "new").mkdir(parents=True)
            yield new
            for file in filter(Path.is_file, new.rglob("*")):
                with file.open("rb+") as written:
                    os.fsync(written.fileno())
            check_folder(path, names)
            if target.exists():
                shutil.copymode(target, new)
                os.replace(target, scratch / "old")
            os.replace(new, target)
        except OSError as error:
            raise write_error(path, error.strerror or str(error)) from None


def require_space(path: PathLike, needed: int, remedy: str) -> None:
    """Refuse to begin a file of `needed` bytes that its disk cannot hold."""
    usage = shutil.disk_usage(_target(path).parent)
    # Some network file systems report no size at all.
    if usage.total and needed > usage.free:
        raise InputError(
            f"{path} needs {needed / 1e9:.3g} GB of disk, and {usage.free / 1e9:.3g} GB is free; "
            f"{remedy}"
        )


def write_error(path: PathLike, cause: str) -> InputError:
    return InputError(
        f"cannot write {path} ({cause}); check the disk's free space, your quota and the "
        "folder's permissions. No file was changed"
    )


def discard_unfinished() -> None:
    """Remove the files being written, for a process that will end without unwinding."""
    for temporary in list(_unfinished):
        _remove(temporary)


def _remove(temporary: Path) -> None:
    if temporary.is_dir():
        shutil.rmtree(temporary, ignore_errors=True)
    elif temporary.exists():
        temporary.unlink(missing_ok=True)


def _target(path: PathLike) -> Path:
    """The file to replace. A symbolic link is followed, so that it stays a link."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {target.parent}; create it")
    if os.path.exists(path) and not target.is_file():
        raise InputError(f"cannot write {path}: it is a folder or a device; name a file")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"cannot write {path}: it is read-only; give the output another name")
    return target


@contextmanager
def _temporary_beside(target: Path, suffix: str = "") -> Iterator[Path]:
    temporary = target.with_name(f".{target.stem[:40]}.{secrets.token_hex(6)}.part{suffix}")
    with _tidy_on_sigterm():
        _unfinished.add(temporary)
        try:
            try:
                temporary.touch(exist_ok=False)
            except OSError as error:
                raise write_error(target, error.strerror or str(error)) from None
            yield temporary
        finally:
            _remove(temporary)
            _unfinished.discard(temporary)


@contextmanager
def _tidy_on_sigterm() -> Iterator[None]:
    """By default SIGTERM runs no `finally`. A program with its own handler is left to it."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return

    def tidy_and_end(number: int, frame: object) -> None:
        discard_unfinished()
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
        # The first process of a container is immune to the default action.
        os._exit(128 + number)

    signal.signal(signal.SIGTERM, tidy_and_end)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
