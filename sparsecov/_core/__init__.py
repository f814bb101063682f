"""Compiled kernels, built from csrc/. They trust their callers to have validated."""
