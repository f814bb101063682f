"""The options that say what ranks the estimators, for `compare` and `estimate`."""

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
        from sparsecov.analysis.state_operator import is_projected
        from sparsecov.assimilation.networks import network_and_errors

        frame = None
        if self.network is not None:
            frame = TableOptions(keep_repeats=True).read(
                self.network,
                kind="observations",
                required=("lat", "lon"),
                projected=is_projected(layout),
            )
        network, sigma_o = network_and_errors(layout, frame, self.sigma_o)
        return {"rank_by": self.rank_by, "network": network, "sigma_o": sigma_o}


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
