"""How much memory a fit takes, so that one too large is refused before it starts."""

from sparsecov.errors import InputError
from sparsecov.linalg.memory import available_bytes, require_memory, shortage
from sparsecov.linalg.supernodes import SupernodalTree
from sparsecov.linalg.symmetric import LowerPattern
from sparsecov.selection.structure import structure_of

# The kernels index the graph's entries in 32 bits.
MAX_PARAMETERS = 2**31 - 1
_REMEDY = "use fewer neighbors, select a smaller region, or fit it in blocks"

# Without the Hessian's factor, which has its own check. With its supernodes' zeros an entry of L
# takes 13 bytes in each set of panels, and up to seven sets live at once.
_BYTES_PER_PARAMETER = 450
_BYTES_PER_FACTOR_ENTRY = 100


def fit_bytes(n_parameters: int, factor_entries: float) -> float:
    return _BYTES_PER_PARAMETER * n_parameters + _BYTES_PER_FACTOR_ENTRY * factor_entries


def require_fit_memory(n: int, n_parameters: int) -> None:
    """Refuse a fit that could not run here even if its factor had no fill."""
    what = _fit_of(n, n_parameters)
    if n_parameters > MAX_PARAMETERS:
        raise InputError(f"{what} passes the limit of {MAX_PARAMETERS:,} parameters; {_REMEDY}")
    what += ", even without its factor's fill,"
    require_memory(fit_bytes(n_parameters, n_parameters), what, _REMEDY)


def affordable_tree(pattern: LowerPattern) -> SupernodalTree:
    """Order the pattern, and refuse its fit before any factorization if that cannot run here."""
    available = available_bytes()
    room = (available - fit_bytes(pattern.n_entries, 0)) / _BYTES_PER_FACTOR_ENTRY
    entries, tree = structure_of(pattern, room, dissect=True)
    if tree is None:
        what = _fit_of(pattern.size, pattern.n_entries)
        raise shortage(fit_bytes(pattern.n_entries, entries), available, what, _REMEDY)
    return tree


def _fit_of(n: int, n_parameters: int) -> str:
    return f"a fit of {n:,} variables and {n_parameters:,} parameters"
