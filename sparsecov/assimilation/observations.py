"""The one record of observations that every step of an assimilation takes and returns."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import scipy.sparse as sp
from numpy.typing import NDArray

from sparsecov._arrays import Floats
from sparsecov.analysis.problem import error_covariance
from sparsecov.cf.vertical import Scale
from sparsecov.covariance.base import Covariance

USED, OUTSIDE, ON_LAND = "used", "outside", "on_land"
REJECTED, WITHHELD = "rejected", "withheld"


def level_scale_of(table: pd.DataFrame) -> Scale:
    """The kind and the unit of the levels, as the reader noted them."""
    return Scale(table.attrs.get("level_kind", ""), table.attrs.get("level_unit", ""))


@dataclass(frozen=True, eq=False, repr=False)
class Observations:
    """p observations in the order of their table. One that is left out keeps its row.

    Attributes:
        table: the columns of `read_table`, with the model's names in `variable`. Its index
            numbers the rows of the input.
        status: (p,) `USED`, or why not.
        operator: H, with a row for each used observation.
        projected: whether `x` and `y` give the places, rather than `lon` and `lat`.
        variance: (p,) of the independent errors, or None if nothing gave them. Beside
            `correlated` it is R's diagonal, once some are rejected or withheld.
        correlated: the whole of R for the used observations, if it is not diagonal.
        stated: whether the errors are "common" to all, from the "table", or from a "model".
        discards: the input's rows that the reader did not keep, with a column `status`:
            "not_chosen", "flagged", "incomplete" or "repeated". They are not among the p.
        aside: (p, n) the rows of H of the rejected and the withheld; the other rows are empty.
    """

    table: pd.DataFrame
    status: NDArray[np.object_]
    operator: sp.csr_array
    projected: bool = False
    variance: Floats | None = None
    correlated: Covariance | None = None
    stated: Literal["common", "table", "model"] = "common"
    discards: pd.DataFrame | None = None
    aside: sp.csr_array | None = None

    def __len__(self) -> int:
        return len(self.table)

    @property
    def used(self) -> NDArray[np.bool_]:
        return self.status == USED

    @property
    def seen(self) -> NDArray[np.bool_]:
        """Those that have a row of H: the used, the rejected and the withheld."""
        return self.used | (self.status == REJECTED) | (self.status == WITHHELD)

    @property
    def seen_operator(self) -> sp.csr_array:
        """H, with a row for each of the `seen`."""
        return self.operator if self.aside is None else self._all_rows()[np.flatnonzero(self.seen)]

    @property
    def deviations(self) -> Floats:
        """The standard deviation of each error (p,), or NaN."""
        variance = np.full(len(self), np.nan) if self.variance is None else self.variance.copy()
        if self.correlated is not None:
            variance[self.used] = self.correlated.diagonal()
        return np.sqrt(variance)

    def count(self, status: str) -> int:
        return int(np.count_nonzero(self.status == status))

    @property
    def places(self) -> tuple[Floats, Floats]:
        """Latitudes and longitudes (p,), or y and x on a projected mesh."""
        north, east = ("y", "x") if self.projected else ("lat", "lon")
        return self.table[north].to_numpy(dtype=float), self.table[east].to_numpy(dtype=float)

    @property
    def values(self) -> Floats:
        return self.table["value"].to_numpy(dtype=float)

    @property
    def quantity(self) -> pd.Series | None:
        return self.table.get("variable")

    @property
    def level(self) -> pd.Series | None:
        return self.table.get("level")

    @property
    def level_kind(self) -> str:
        """Such as "pressure" or "depth", or "" if the table does not say."""
        return level_scale_of(self.table).kind

    @property
    def level_unit(self) -> str:
        """As the file or its format declares it, or empty."""
        return level_scale_of(self.table).unit

    @property
    def time(self) -> pd.Series | None:
        return self.table.get("time")

    @property
    def errors(self) -> Floats | Covariance | None:
        """R for the used observations, as the solvers take it."""
        if self.correlated is not None:
            return self.correlated
        return None if self.variance is None else self.variance[self.used]

    def input_rows(self) -> pd.DataFrame:
        """Every row of the input in its order, with its `status`."""
        kept = self.table.assign(status=self.status)
        if self.discards is None or self.discards.empty:
            return kept
        return pd.concat([kept, self.discards]).sort_index()

    def leaving_out(self, rows: NDArray[np.bool_], reason: str) -> Observations:
        """All p observations, with the status `reason` for the used ones among `rows` (p,)."""
        status = self.status.copy()
        status[rows & self.used] = reason
        changes = self._operator_and_errors(~rows)
        if reason in (REJECTED, WITHHELD):
            changes["aside"] = sp.diags_array(1.0 * (status != USED)).tocsr() @ self._all_rows()
            if self.correlated is not None:
                changes["variance"] = self.deviations**2
        return replace(self, status=status, **changes)

    def select(self, rows: NDArray[np.bool_]) -> Observations:
        """Only the `rows` (p,), such as one date's. The table's index still numbers them."""
        return replace(
            self,
            table=self.table[rows],
            discards=None,
            aside=None if self.aside is None else self.aside[np.flatnonzero(rows)],
            status=self.status[rows],
            variance=None if self.variance is None else self.variance[rows],
            **self._operator_and_errors(rows),
        )

    def _all_rows(self) -> sp.csr_array:
        used = sp.eye_array(len(self), format="csr")[np.flatnonzero(self.used)].T @ self.operator
        return sp.csr_array(used if self.aside is None else used + self.aside)

    def _operator_and_errors(self, rows: NDArray[np.bool_]) -> dict[str, Any]:
        kept, correlated = rows[self.used], None
        if self.correlated is not None and kept.any():
            correlated = error_covariance(self.correlated, kept)
        return {"operator": self.operator[np.flatnonzero(kept)], "correlated": correlated}
