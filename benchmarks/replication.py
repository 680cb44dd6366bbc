"""The papers' experiments and the sweeps of their constants, as `jaxhybrid replicate` and `sweep` make them."""

import tempfile
from pathlib import Path

import jax

from benchmarks import report
from jaxhybrid.bench._replicate import replicate
from jaxhybrid.bench._sweep import SWEEPS, sweep
from jaxhybrid.problems import COLLECTIONS

# A sweep holds many settings that fail, and each failure takes 10,000 iterations.
_SWEPT_UP_TO = 10


def publish(folder: Path) -> None:
    """Runs that the CSV files in `folder` hold are not made again."""
    for experiment, names, max_n in ((replicate, COLLECTIONS, None), (sweep, SWEEPS, _SWEPT_UP_TO)):
        for name in names:
            found = experiment(name, folder, max_n, progress=True)
            report.publish(found.picture.stem, *found.paragraphs, figure=found.figure)
            jax.clear_caches()


def main() -> None:
    # In an empty folder, since a CSV does not notice a change to the library itself.
    with tempfile.TemporaryDirectory() as folder:
        publish(Path(folder))
