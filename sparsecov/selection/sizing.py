"""How much memory a fit takes, so that one too large is refused before it starts."""

from sparsecov.errors import InputError
from sparsecov.linalg.memory import require_memory

# The kernels index the graph's entries in 32 bits.
MAX_PARAMETERS = 2**31 - 1

# Rough counts, without the Hessian's factor, which has its own check. An entry of L is held in
# CHOLMOD's factors, their copies and three sets of panels, each with its supernodes' zeros.
_BYTES_PER_PARAMETER = 450
_BYTES_PER_FACTOR_ENTRY = 100


def fit_bytes(n_parameters: int, factor_entries: float) -> float:
    return _BYTES_PER_PARAMETER * n_parameters + _BYTES_PER_FACTOR_ENTRY * factor_entries


def require_fit_memory(n: int, n_parameters: int, factor_entries: float | None = None) -> None:
    """Refuse a fit that cannot run here. Before its ordering is known, assume no fill."""
    remedy = "use fewer neighbors, select a smaller region, or fit it in blocks"
    what = f"a fit of {n:,} variables and {n_parameters:,} parameters"
    if n_parameters > MAX_PARAMETERS:
        raise InputError(f"{what} passes the limit of {MAX_PARAMETERS:,} parameters; {remedy}")
    if factor_entries is None:
        what += ", even without its factor's fill,"
    require_memory(fit_bytes(n_parameters, factor_entries or n_parameters), what, remedy)
