"""The `sparsecov` command. Each subcommand's module imports its numerical code only when run."""

from sparsecov.cli.main import main

__all__ = ["main"]
