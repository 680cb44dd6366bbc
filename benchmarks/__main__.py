"""`python -m benchmarks [NAME ...]` runs the benchmarks, in float64, and writes their tables to `results`."""

import argparse
from pathlib import Path

import jax

from benchmarks import ablation, calls, cutest, fits, honesty, memory, nist, outside_sets, speed, stopping


def main() -> None:
    self_contained = {"speed": speed, "calls": calls, "stopping": stopping, "fits": fits, "memory": memory}
    names = (*self_contained, "cutest", "nist", "honesty", "ablation")
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"{', '.join(names)}; or of speed: {', '.join(speed.PARTS)}"
    )
    parser.add_argument("--cutest", type=Path, metavar="FILE", help="a list of unconstrained CUTEst problems, by name")
    parser.add_argument("--nist", type=Path, metavar="FOLDER", help="the .dat files of NIST's nonlinear regressions")
    options = parser.parse_args()
    if unknown := set(options.names) - {*names, *speed.PARTS}:
        parser.error(f"no benchmark is called {unknown.pop()!r}")

    jax.config.update("jax_enable_x64", True)
    try:
        problems = outside_sets.cutest(options.cutest) if options.cutest else None
        regressions = outside_sets.nist(options.nist) if options.nist else None
    except (OSError, ValueError) as error:
        parser.error(str(error))

    for name in options.names or names:
        if name in self_contained:
            self_contained[name].main()
        elif name in speed.PARTS:
            speed.main((name,))
        elif name == "nist":
            nist.main(regressions) if regressions else print("Skipping nist, which needs --nist.")
        elif not problems:
            print(f"Skipping {name}, which needs --cutest.")
        else:
            {"cutest": cutest, "honesty": honesty, "ablation": ablation}[name].main(problems)


main()
