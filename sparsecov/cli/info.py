"""`sparsecov info`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from sparsecov.cli.options import INPUT_FILE, json_option
from sparsecov.cli.output import print_json, print_pairs, print_table

# A longer list, such as the history of an iteration, is shown whole only by --json.
_MOST_ROWS = 12


@click.command()
@click.argument("model", type=INPUT_FILE, required=False)
@json_option
def command(model: Path | None, as_json: bool) -> None:
    """Describe MODEL, after checking that it is whole.

    Without a file, show the libraries, threads and MPI that this installation finds.
    """
    if model is None:
        from sparsecov.cli.installation import describe_installation

        description = describe_installation()
    else:
        from sparsecov.io.model import load
        from sparsecov.io.model_description import describe_model

        description = describe_model(load(model))
    if as_json:
        print_json(description)
    else:
        _print_text(description)


def _print_text(description: dict[str, Any]) -> None:
    pairs: dict[str, Any] = {}
    tables = {}
    for name, value in description.items():
        if isinstance(value, list) and len(value) > _MOST_ROWS:
            pairs[name] = f"{len(value)} entries (see --json)"
        elif isinstance(value, list) and value and all(isinstance(row, dict) for row in value):
            tables[name] = value
        elif isinstance(value, dict):
            for key, item in value.items():
                long = isinstance(item, list) and len(item) > _MOST_ROWS
                pairs[f"{name}.{key}"] = f"{len(item)} entries (see --json)" if long else item
        else:
            pairs[name] = _figure(value)
    print_pairs(pairs)
    for name, rows in tables.items():
        simple = (
            k for row in rows for k, v in row.items() if not isinstance(v, list | dict | None)
        )
        header = list(dict.fromkeys(simple))
        click.echo(f"\n{name}:")
        print_table(header, [[_figure(row.get(key)) for key in header] for row in rows])


def _figure(value: Any) -> Any:
    """Likelihoods are large and are compared by their differences, so they keep a decimal."""
    return f"{value:,.1f}" if isinstance(value, float) and 1e4 <= abs(value) < 1e12 else value
