"""Other processes. MPI and ScaLAPACK are loaded only when used."""
