"""`python -m sparsecov` is the `sparsecov` command."""

import sys

from sparsecov.cli import main

if __name__ == "__main__":
    sys.exit(main())
