"""Compare methods on test problems: run them, tabulate the runs, and draw performance profiles."""

from jaxhybrid.bench._profile import plot, profile
from jaxhybrid.bench._read import read_csv
from jaxhybrid.bench._record import Run
from jaxhybrid.bench._run import run
from jaxhybrid.bench._summary import table

__all__ = ["Run", "plot", "profile", "read_csv", "run", "table"]
