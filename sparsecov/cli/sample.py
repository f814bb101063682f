"""`sparsecov sample`."""

import logging
from pathlib import Path
from typing import Any

import click

from sparsecov.cli.options import (
    COUNT,
    INPUT_FILE,
    json_option,
    output_option,
    seed_option,
    seed_to_record,
)
from sparsecov.cli.output import print_result

logger = logging.getLogger(__name__)


@click.command()
@click.argument("model", type=INPUT_FILE)
@click.option(
    "-n",
    "--n-samples",
    type=COUNT,
    metavar="N",
    default=1,
    show_default=True,
    help="How many fields to draw.",
)
@click.option("--anomalies", is_flag=True, help="Draw about zero instead of the model's mean.")
@seed_option
@output_option("Write the samples to this NetCDF file.", required=True)
@json_option
def command(
    model: Path, n_samples: int, anomalies: bool, seed: int | None, output: Path, as_json: bool
) -> None:
    """Draw Gaussian random fields from MODEL, on its grid or mesh.

    The seed is recorded in the output, so that any draw can be repeated.
    """
    import numpy as np

    from sparsecov._atomic import check_output, require_space
    from sparsecov.covariance.base import copy_with, layout_of
    from sparsecov.io.gridded import fields_file, stored_size
    from sparsecov.io.model import load

    check_output(output, [model])
    covariance = load(model)
    layout = layout_of(covariance)
    needed = 8 * n_samples * stored_size(layout)
    require_space(output, needed, "draw fewer samples, or write elsewhere")
    names = [(q.places[0].name or "samples").replace("/", "_") for q in layout.quantities]
    name = ", ".join(names) or "samples"
    if anomalies:
        covariance = copy_with(covariance, mean=np.zeros(covariance.size))

    def attrs_of(field: str, place: Any) -> dict[str, Any]:
        attrs = place.attrs if place else {}
        return {key: attrs[key] for key in attrs if not (anomalies and key == "standard_name")}

    seed = seed_to_record(seed)
    rng = np.random.default_rng(seed)
    record = {"model": model.name, "seed": seed, "anomalies": anomalies}
    with fields_file(output, layout, record) as writer:
        writer.add("", attrs_of, n_samples)
        batch = max(
            1, writer.batch * covariance.size // max(covariance.control_size, covariance.size)
        )
        for first in range(0, n_samples, batch):
            last = min(first + batch, n_samples)
            writer.write("", covariance.sample(last - first, rng=rng), first)
            logger.info(
                "drew %d of %d samples", last, n_samples, extra={"progress": (last, n_samples)}
            )
    result = {"output": output, "variable": name, "n": covariance.size, "n_samples": n_samples}
    print_result({**result, "seed": seed}, as_json)
