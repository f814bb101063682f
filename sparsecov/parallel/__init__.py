"""MPI and ScaLAPACK, loaded only when used."""
