"""An output is whole or unchanged, and leaves nothing beside it."""

import os
import signal

import pytest
from support import run_python

from sparsecov import InputError
from sparsecov._atomic import check_output, replacing


@pytest.fixture
def old(tmp_path):
    (path := tmp_path / "out.nc").write_text("old")
    return path


def assert_untouched(old):
    assert old.read_text() == "old" and os.listdir(old.parent) == [old.name]


def test_replacement_keeps_permissions_and_links(old):
    old.chmod(0o640)
    (link := old.with_name("link.png")).symlink_to(old)
    with replacing(link) as temporary:
        temporary.write_text("new")
        assert temporary.suffix == ".png" and old.read_text() == "old"
    assert old.read_text() == "new" and old.stat().st_mode & 0o777 == 0o640
    assert link.is_symlink() and len(os.listdir(old.parent)) == 2


def test_interruption(old):
    with pytest.raises(KeyboardInterrupt), replacing(old) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert_untouched(old)
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_sigterm(old):
    script = f"""
import signal
from sparsecov._atomic import replacing
with replacing({str(old)!r}) as temporary:
    temporary.write_text("half")
    signal.raise_signal(signal.SIGTERM)
"""
    assert run_python("-c", script).returncode == -signal.SIGTERM
    assert_untouched(old)


# A limit on the size of files makes writes fail just as a full disk does.
FULL_DISK = """
import resource, sys
import numpy as np
from sparsecov import DiagonalCovariance, InputError, save
from sparsecov.io.export import export_precision
from sparsecov.io.gridded import write_gridded

model = DiagonalCovariance(np.random.default_rng(0).random(30_000) + 1)
writers = {
    "out.nc": lambda path: save(model, path),
    "grid.nc": lambda path: write_gridded(path, None, {"v": (model.diagonal(), {})}),
    "k.mtx": lambda path: export_precision(model, path),
    "k.npz": lambda path: export_precision(model, path),
}
for room in 0, 1000, 100_000:
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))
    for name, write in writers.items():
        try:
            write(name)
        except InputError as error:
            print(error)
"""


def test_full_disk(old):
    done = run_python("-B", "-c", FULL_DISK, cwd=old.parent)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("free space") == 12
    assert_untouched(old)


def test_output_may_not_be_an_input_under_any_name(old):
    (soft := old.with_name("soft.nc")).symlink_to(old)
    (hard := old.with_name("hard.nc")).hardlink_to(old)
    for alias in old, soft, hard, old.parent / ".." / old.parent.name / old.name:
        with pytest.raises(InputError, match="also an input"):
            check_output(alias, [None, old])


def test_output_must_be_a_file_in_a_folder(old):
    check_output(old.with_name("new.nc"), [old])
    assert_untouched(old)
    with pytest.raises(InputError, match="no folder"):
        check_output(old.parent / "absent" / "out.nc")
    os.mkfifo(pipe := old.with_name("pipe"))
    for path in old.parent, pipe:
        with pytest.raises(InputError, match="folder or a device"):
            check_output(path)
