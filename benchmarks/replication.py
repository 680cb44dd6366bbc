"""The papers' experiments and the sweeps of their constants, as `jaxhybrid replicate` and `sweep` make them."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax

from benchmarks import figures
from benchmarks.figures import Figures
from jaxhybrid.bench._replicate import replicate
from jaxhybrid.bench._sweep import SWEEPS, sweep
from jaxhybrid.problems import COLLECTIONS

# A sweep holds many settings that fail, and each failure takes 10,000 iterations.
_SWEPT_UP_TO = 10


def main() -> Iterator[Figures]:
    # In an empty folder, since a CSV does not notice a change to the library itself.
    with tempfile.TemporaryDirectory() as folder:
        for experiment, names, max_n in ((replicate, COLLECTIONS, None), (sweep, SWEEPS, _SWEPT_UP_TO)):
            for name in names:
                found = experiment(name, Path(folder), max_n, progress=True)
                yield Figures(found.picture.stem, found.paragraphs, figures.png(found.figure))
                jax.clear_caches()
