"""One date's analysis, from reports that have their H and R: check, merge and solve."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsecov._arrays import Seed
from sparsecov.analysis.problem import Problem, background_vector
from sparsecov.analysis.result import Analysis, analysis_of, gain_of
from sparsecov.assimilation.checking import screened, warn_of_gross_errors
from sparsecov.assimilation.merging import merge_in_tiles
from sparsecov.assimilation.observations import ON_LAND, OUTSIDE, Observations
from sparsecov.assimilation.results import TableAnalysis
from sparsecov.assimilation.solving import CORRECTIONS, solve
from sparsecov.covariance.base import Covariance, layout_of


@dataclass(frozen=True, eq=False)
class Analyst:
    """What the analyses of all dates have in common.

    Attributes:
        prior: B, inflated.
        settings: the method's.
        record: every option, for the file.
        held: the labels in the table's index of the reports to withhold.
    """

    prior: Covariance
    method: str
    settings: dict[str, Any]
    record: dict[str, Any]
    rng: Seed
    held: Any

    def analyse(self, state: Any, reports: Observations) -> TableAnalysis:
        """With no report left to use, the result is the background."""
        prior, method, check = self.prior, self.method, self.settings.get("check")
        if check is not None or len(self.held):
            held = reports.table.index.isin(self.held)
            reports = screened(reports, prior, background_vector(prior, state), check, held)
        analysed = reports
        if not reports.used.any():
            result = self._unobserved(state)
        else:
            if (spacing := self.record.get("superob_km")) is not None:
                analysed = merge_in_tiles(reports, layout_of(prior), spacing)
            result = solve(prior, state, analysed, method, self.settings, self.rng)
            if check is None and method not in CORRECTIONS:
                warn_of_gross_errors(analysed, result.innovation, result.residual, gain_of(result))
        parts = {field.name: getattr(result, field.name) for field in fields(result) if field.init}
        parts.update(n_outside=reports.count(OUTSIDE), n_on_land=reports.count(ON_LAND))
        return TableAnalysis(
            **parts,
            _observations=reports,
            _analysed=analysed,
            _prior=None if method in CORRECTIONS else prior,
            _record=self.record,
        )

    def _unobserved(self, state: Any) -> Analysis:
        """A problem needs an observation, so it gets one that sees nothing."""
        prior, none = self.prior, np.empty(0)
        problem = Problem.of(prior, sp.csr_array((1, prior.size)), [0.0], 1.0, state)
        with_variance = self.method in ("exact", "local") or "n_draws" in self.settings
        result = analysis_of(
            problem,
            self.method,
            np.zeros(prior.size),
            prior.diagonal() if with_variance else None,
            covariance=prior if with_variance else None,
        )
        return replace(result, innovation=none, residual=none)
