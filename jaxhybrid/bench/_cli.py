"""The `jaxhybrid` command."""

import argparse
import math
import sys
import textwrap
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from jaxhybrid import METHODS, __version__
from jaxhybrid.bench import _figure, _specs
from jaxhybrid.bench._profile import plot
from jaxhybrid.bench._read import read_csv
from jaxhybrid.bench._record import Run
from jaxhybrid.bench._replicate import replicate
from jaxhybrid.bench._run import run
from jaxhybrid.bench._summary import table
from jaxhybrid.bench._sweep import SWEEPS, sweep
from jaxhybrid.problems import COLLECTIONS

_EPILOG = f"""methods:
{textwrap.fill(", ".join(METHODS), 78, initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False)}

examples:
  jaxhybrid bench bfgs bfgs-cg cg --problems rosenbrock,wood:8
  jaxhybrid bench bfgs published:bfgs-cg:eta=1e-4 --problems 1999 --csv runs.csv
"""


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 0 once the runs are made, solved or not; with 2 on bad input; with 130 after Ctrl-C."""
    options = _parser().parse_args(argv)
    try:
        # The user's files are loaded under float64 too, so that the arrays they hold keep their digits.
        with jax.enable_x64(True), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"jaxhybrid: {message}", file=sys.stderr)
            report = options.command(options)
    except KeyboardInterrupt:
        saved = getattr(options, "csv", None) or getattr(options, "out", None)
        advice = f"The finished runs are in {saved}: repeat the command to go on." if saved else "Nothing was saved."
        print(f"jaxhybrid: interrupted. {advice}", file=sys.stderr)
        return 130
    except (ValueError, TypeError, OSError, ImportError) as error:
        print(f"jaxhybrid: {error}", file=sys.stderr)
        return 2
    encoding = sys.stdout.encoding or "utf-8"
    print(report.encode(encoding, "replace").decode(encoding))
    return 0


def _bench(options: argparse.Namespace) -> str:
    if options.plot:
        _figure.require_drawable(options.plot)
    methods = {spec: _specs.method(spec) for spec in options.methods}
    problems = _specs.problems(options.problems, options.max_n)
    limits = {"gtol": options.gtol, "maxiter": options.maxiter}
    return _show(run(methods, problems, csv=options.csv, progress=not options.quiet, **limits), options.plot)


def _show(runs: list[Run], picture: Path | None) -> str:
    if picture:
        plot(runs, picture)
    return table(runs)


def _count(text: str) -> int:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not number.is_integer():
        raise argparse.ArgumentTypeError(f"expected a whole number such as 500 or 1e4, not {text!r}")
    return int(number)


def _parser() -> argparse.ArgumentParser:
    with_examples: dict[str, Any] = {"epilog": _EPILOG, "formatter_class": argparse.RawDescriptionHelpFormatter}
    parser = argparse.ArgumentParser(
        prog="jaxhybrid", description="Compare minimisation methods, in float64.", **with_examples
    )
    parser.add_argument("--version", action="version", version=f"jaxhybrid {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    bench = commands.add_parser("bench", help="run methods on problems and print a table", **with_examples)
    bench.set_defaults(command=_bench)
    bench.add_argument(
        "methods",
        nargs="+",
        metavar="METHOD",
        help="[published:]NAME[:KEY=VALUE,...], such as bfgs or published:bfgs-cg:eta=1e-4,restart=true",
    )
    bench.add_argument(
        "--problems",
        required=True,
        metavar="LIST",
        help=f"separated by commas: collections ({', '.join(COLLECTIONS)}), built-in problems as NAME[:SIZE], "
        "or your own Problems as FILE.py[:NAME] or MODULE[:NAME]",
    )
    bench.add_argument("--gtol", type=float, help="the gradient norm that counts as solved (the paper's, or 1e-6)")
    bench.add_argument("--maxiter", type=_count, help="the most iterations of a run (10000)")
    bench.add_argument("--csv", type=Path, help="write each run to this file, and skip the runs that it holds")

    report = commands.add_parser("report", help="print the table of a CSV")
    report.set_defaults(command=lambda o: _show(read_csv(o.file), o.plot))
    report.add_argument("file", type=Path, help="a CSV that bench, replicate or sweep wrote")

    paper = commands.add_parser("replicate", help="repeat a paper's experiment and print its figures beside ours")
    paper.set_defaults(command=lambda o: str(replicate(o.year, o.out, o.max_n, not o.quiet)))
    paper.add_argument("year", choices=COLLECTIONS)

    constants = commands.add_parser("sweep", help="sweep the constants that a paper leaves out")
    constants.set_defaults(command=lambda o: str(sweep(o.name, o.out, o.max_n, not o.quiet)))
    constants.add_argument("name", choices=list(SWEEPS))

    for command in (bench, report):
        command.add_argument(
            "--plot", type=Path, metavar="FILE", help="draw the performance profiles (.png, .pdf, .svg)"
        )
    for command in (paper, constants):
        command.add_argument("--out", type=Path, default="results", help="the folder for CSV and picture (results)")
    for command in (bench, paper, constants):
        command.add_argument("--max-n", type=_count, metavar="N", help="only the problems with at most N unknowns")
        command.add_argument("--quiet", action="store_true", help="show no progress bar")
    return parser
