"""Refusing work that cannot fit in memory before it starts."""

import os
from pathlib import Path

from sparsecov.errors import InputError

LIMIT_VARIABLE = "SPARSECOV_MEMORY_GB"


def available_bytes() -> float:
    """The memory that this node can still give, within any control group's limit."""
    if setting := os.environ.get(LIMIT_VARIABLE):
        try:
            return float(setting) * 1e9
        except ValueError:
            raise InputError(f"{LIMIT_VARIABLE} must be a number, not {setting!r}") from None
    return min([_free_on_node(), *_group_limits()])


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Raise if `what` needs more bytes than there are."""
    available = available_bytes()
    if needed > available:
        raise shortage(needed, available, what, remedy)


def shortage(needed: float, available: float, what: str, remedy: str) -> InputError:
    return InputError(
        f"{what} needs about {needed / 1e9:.3g} GB of memory, and {available / 1e9:.3g} GB "
        f"is available; {remedy} ({LIMIT_VARIABLE} overrides the limit)"
    )


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text().splitlines()
    except OSError:
        return []


def _free_on_node() -> float:
    for line in _lines(Path("/proc/meminfo")):
        if line.startswith("MemAvailable:"):
            return 1024.0 * int(line.split()[1])
    return float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))


def _group_limits() -> list[float]:
    """A scheduler or container sets its limit on this process's group or on one above it."""
    files = []
    for line in _lines(Path("/proc/self/cgroup")):
        _, controllers, group = line.split(":", 2)
        for folder in (Path(group), *Path(group).parents):
            if controllers == "":
                files.append(Path(f"/sys/fs/cgroup{folder}/memory.max"))
            elif "memory" in controllers.split(","):
                files.append(Path(f"/sys/fs/cgroup/memory{folder}/memory.limit_in_bytes"))
    return [float(line) for file in files for line in _lines(file) if line.isdigit()]
