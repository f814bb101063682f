"""Users' tables of observations or residuals: delimited text, NetCDF and DART."""

from sparsecov.io.tables.reader import read_table

__all__ = ["read_table"]
