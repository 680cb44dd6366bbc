"""The papers' experiments and the sweeps of their constants, as `jaxhybrid replicate` and `sweep` make them."""

import tempfile
from pathlib import Path

import jax

from benchmarks import report
from jaxhybrid.bench._replicate import replicate
from jaxhybrid.bench._sweep import SWEEPS, sweep
from jaxhybrid.problems import COLLECTIONS


def publish(folder: Path) -> None:
    """Runs that the CSV files in `folder` hold are not made again."""
    for experiment, names in ((replicate, COLLECTIONS), (sweep, SWEEPS)):
        for name in names:
            found = experiment(name, folder, None, progress=True)
            report.publish(found.picture.stem, *found.paragraphs, figure=found.figure)
            jax.clear_caches()


def main() -> None:
    # In an empty folder, since a CSV does not notice a change to the library itself.
    with tempfile.TemporaryDirectory() as folder:
        publish(Path(folder))
