"""The options that say what judges an estimator, for `compare` and `estimate`."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sparsecov.cli.observations import Sigma, sigma_option
from sparsecov.cli.options import INPUT_FILE, Callback
from sparsecov.cli.table_options import TableOptions

if TYPE_CHECKING:
    from sparsecov.geometry.layout import Layout

_OPTIONS = (
    click.option(
        "--rank-by",
        type=click.Choice(["density", "analysis"]),
        default="density",
        show_default=True,
        help="What ranks the estimators, and tunes their ranks and cutoffs.",
    ),
    click.option(
        "--network",
        type=INPUT_FILE,
        metavar="TABLE",
        help="The places to observe, with any errors.  [default: one cell in 17, at random]",
    ),
    sigma_option("The observations' error, in place of half the field's standard deviation."),
)


@dataclass(frozen=True)
class Judging:
    rank_by: str
    network: Path | None
    sigma_o: Sigma

    def arguments(self, layout: Layout) -> dict[str, Any]:
        """Those of `compare` and `fit_estimator`."""
        import numpy as np
        import pandas as pd

        from sparsecov.analysis.state_operator import is_projected
        from sparsecov.assimilation.observation_errors import sigma_of_each, stated_variance
        from sparsecov.assimilation.placing import operator_for
        from sparsecov.covariance.base import copy_with
        from sparsecov.covariance.diagonal import DiagonalCovariance

        if self.network is None:
            sigma: Any = self.sigma_o
            if isinstance(sigma, dict):
                frame = pd.DataFrame({"variable": [each.name for each in layout.quantities]})
                sizes = [each.size for each in layout.quantities]
                sigma = np.repeat(np.asarray(sigma_of_each(layout, frame, sigma)), sizes)
            return {"rank_by": self.rank_by, "sigma_o": sigma}
        frame = TableOptions(keep_repeats=True).read(
            self.network,
            kind="observations",
            required=("lat", "lon"),
            projected=is_projected(layout),
        )
        placed = copy_with(DiagonalCovariance(np.ones(layout.size)), layout=layout)
        variance = stated_variance(frame, sigma_of_each(layout, frame, self.sigma_o))
        return {
            "rank_by": self.rank_by,
            "network": operator_for(placed, frame, "auto"),
            "sigma_o": None if variance is None else np.sqrt(variance),
        }


def judging_options(callback: Callback) -> Callback:
    """Add the options; the command gets `judging`."""

    @functools.wraps(callback)
    def with_judging(*arguments: Any, **options: Any) -> Any:
        judging = Judging(*(options.pop(name) for name in ("rank_by", "network", "sigma_o")))
        return callback(*arguments, judging=judging, **options)

    decorated: Callback = with_judging
    for option in reversed(_OPTIONS):
        decorated = option(decorated)
    return decorated
