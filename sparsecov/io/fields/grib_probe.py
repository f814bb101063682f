"""The program that tries GRIB files for `grib_guard`. It imports nothing of the package.

Each line of input is a request in JSON, and is answered by a line: what is wrong, or null.
"""

import json
import signal
import sys
from contextlib import suppress
from typing import Any

# The processor time that one field may take.
_SECONDS = 30.0


def try_file(eccodes: Any, path: str, wanted: str | None, keys: list[str]) -> None:
    """Read the `keys` of every field, and decode those that could be `wanted`."""
    with open(path, "rb") as file:
        try:
            grids: set[str] = set()
            while True:
                signal.setitimer(signal.ITIMER_PROF, _SECONDS)
                if (field := eccodes.codes_grib_new_from_file(file)) is None:
                    return
                for key in keys:
                    with suppress(eccodes.KeyValueNotFoundError):
                        eccodes.codes_get(field, key)
                names = [eccodes.codes_get(field, key) for key in ("cfVarName", "shortName")]
                if wanted in (None, *names):
                    _decode(eccodes, field, grids)
                eccodes.codes_release(field)
        finally:
            eccodes.codes_grib_multi_support_reset_file(file)


def _decode(eccodes: Any, field: Any, grids: set[str]) -> None:
    if eccodes.codes_get(field, "gridType") == "sh":
        return
    if eccodes.codes_get_size(field, "values") != eccodes.codes_get(field, "numberOfPoints"):
        raise ValueError("a field does not have a value for each point of its grid")
    eccodes.codes_get_values(field)
    with suppress(eccodes.CodesInternalError):  # Only hybrid levels need these.
        eccodes.codes_get_array(field, "pv")
    if (grid := eccodes.codes_get(field, "md5GridSection")) not in grids:
        grids.add(grid)
        with suppress(eccodes.CodesInternalError):  # Not every grid has positions.
            eccodes.codes_get_array(field, "latitudes")


def serve() -> None:
    import eccodes

    eccodes.codes_grib_multi_support_on()
    print("null", flush=True)
    for line in sys.stdin:
        problem = None
        try:
            try_file(eccodes, *json.loads(line))
        except Exception as error:
            problem = str(error) or type(error).__name__
        print(json.dumps(problem), flush=True)


if __name__ == "__main__":
    sys.path[:] = sys.argv[1:]
    serve()
