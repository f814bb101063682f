"""A sparse precision matrix in the formats that other programs read."""

from pathlib import Path

import scipy.io
import scipy.sparse as sp

from sparsecov._atomic import PathLike, replacing
from sparsecov.covariance.base import Covariance, sparse_inverse
from sparsecov.errors import InputError


def export_precision(covariance: Covariance, path: PathLike) -> int:
    """Write the precision matrix as Matrix Market (.mtx) or for `scipy.sparse.load_npz` (.npz).

    Returns the number of its entries.
    """
    suffix = export_suffix(path)
    if (precision := sparse_inverse(covariance)) is None:
        raise InputError(
            f"a {type(covariance).__name__} has no sparse precision matrix to export; "
            "`sparsecov fit` makes a model that has"
        )
    with replacing(path) as temporary, temporary.open("wb") as file:
        if suffix == ".npz":
            sp.save_npz(file, precision)
        else:
            comment = " Precision matrix from sparsecov, in the order of the model's variables"
            lower = sp.tril(precision, format="coo")
            scipy.io.mmwrite(file, lower, comment=comment, symmetry="symmetric")
    return int(precision.nnz)


def export_suffix(path: PathLike) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in (".mtx", ".npz"):
        raise InputError(
            f"the suffix of {path} names no format; use .mtx for Matrix Market or .npz for SciPy"
        )
    return suffix
