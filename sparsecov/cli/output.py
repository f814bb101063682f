"""Results on standard output, as tables or as one JSON object."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import click

from sparsecov.cli.messages import Messages
from sparsecov.io.plain import plain


def print_json(result: Any) -> None:
    """Print strict JSON, with null for what is not finite."""
    print_text(json.dumps(plain(result), indent=2, allow_nan=False))


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print aligned columns: numbers to the right, text to the left."""
    body = [[_text(value) for value in row] for row in rows]
    columns = []
    for title, *cells in zip(header, *body, strict=True):
        width = max(map(len, [title, *cells]))
        pad = str.rjust if any(map(_is_number, cells)) else str.ljust
        columns.append([pad(cell, width) for cell in (title, *cells)])
    print_text("\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True)))


def print_pairs(pairs: Mapping[str, Any]) -> None:
    """Print a label and its value on each line."""
    width = max(map(len, pairs), default=0)
    print_text("\n".join(f"{_text(key):<{width}}  {_text(value)}" for key, value in pairs.items()))


def print_result(result: Mapping[str, Any], as_json: bool) -> None:
    """Print a flat result, under the same names either way."""
    (print_json if as_json else print_pairs)(result)


def print_text(text: str) -> None:
    """Print lines, clear of the progress line."""
    if Messages.active is not None:
        Messages.active.clear()
    click.echo(text)


def _text(value: Any) -> str:
    if isinstance(value, float) and math.isinf(value):
        return str(value)
    value = plain(value)
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, list):
        return ", ".join(map(_text, value)) or "-"
    if isinstance(value, dict):
        return ", ".join(f"{_text(key)}: {_text(item)}" for key, item in value.items())
    # Text from a file must not break a row or steer the terminal.
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(value))


def _is_number(text: str) -> bool:
    try:
        float(text.replace(",", ""))
    except ValueError:
        return False
    return True
