"""Sparse Cholesky factors, their selected inverses, and conjugate gradients."""
