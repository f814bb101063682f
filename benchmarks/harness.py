"""What every benchmark shares: options, timing, and a report of figures beside their targets."""

import argparse
import json
import math
import resource
import sys
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path


@dataclass(frozen=True)
class Figure:
    """One measurement, and the bound that it should meet."""

    name: str
    value: float
    unit: str = ""
    at_most: float | None = None
    at_least: float | None = None

    def verdict(self) -> str:
        if self.at_most is not None:
            return f"<= {self.at_most:g}: {'met' if self.value <= self.at_most else 'MISSED'}"
        if self.at_least is not None:
            return f">= {self.at_least:g}: {'met' if self.value >= self.at_least else 'MISSED'}"
        return ""


def arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, help="the folder that holds the real data files")
    parser.add_argument("--quick", action="store_true", help="small sizes; targets do not apply")
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")
    return parser


def data_file(options: argparse.Namespace, name: str) -> Path:
    if options.data is None or not (options.data / name).exists():
        sys.exit(f"this benchmark needs {name}: name its folder with --data")
    return options.data / name


def best_time(function: Callable[[], object], repeats: int = 3) -> float:
    """The shortest wall time of several calls, in seconds."""
    best = math.inf
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        best = min(best, time.perf_counter() - start)
    return best


def peak_gb() -> float:
    """The most memory that this process, or any child of it, has held."""
    whose = resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN
    return max(resource.getrusage(who).ru_maxrss for who in whose) * 1024 / 1e9


def report(figures: list[Figure], options: argparse.Namespace) -> None:
    if options.json:
        print(json.dumps([asdict(figure) for figure in figures], default=float))
        return
    width = max((len(figure.name) for figure in figures), default=0)
    for figure in figures:
        verdict = "" if options.quick else figure.verdict()
        print(f"{figure.name:<{width}}  {figure.value:>12.6g} {figure.unit:<15} {verdict}".rstrip())
