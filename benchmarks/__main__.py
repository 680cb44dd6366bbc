"""`python -m benchmarks [NAME ...]` runs the benchmarks in float64, and writes to `results` and `docs`."""

import argparse
from pathlib import Path

import jax

from benchmarks import (
    ablation,
    bounded,
    calls,
    compilation,
    cutest,
    fits,
    honesty,
    lockstep,
    memory,
    nist,
    outside_sets,
    replication,
    report,
    scaling,
    speed,
    stopping,
)

_CUTEST = Path(__file__).parent / "sets" / "cutest.txt"


def main() -> None:
    on_cutest = {"cutest": cutest, "honesty": honesty, "ablation": ablation}
    self_contained = {"stopping": stopping, "replication": replication, "calls": calls, "memory": memory}
    self_contained |= {"fits": fits, "bounded": bounded, "lockstep": lockstep, "compilation": compilation}
    self_contained |= {"scaling": scaling, "speed": speed}
    names = ("nist", *on_cutest, *self_contained)
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"{', '.join(names)}; or of speed: {', '.join(speed.PARTS)}"
    )
    parser.add_argument(
        "--cutest",
        type=Path,
        default=_CUTEST,
        metavar="FILE",
        help="other unconstrained CUTEst problems, by name; the docs stay as they are",
    )
    parser.add_argument("--nist", type=Path, metavar="FOLDER", help="the .dat files of NIST's nonlinear regressions")
    options = parser.parse_args()
    if unknown := set(options.names) - {*names, *speed.PARTS}:
        parser.error(f"no benchmark is called {unknown.pop()!r}")

    chosen = options.names or names
    jax.config.update("jax_enable_x64", True)
    try:
        problems = outside_sets.cutest(options.cutest) if on_cutest.keys() & chosen else []
        regressions = outside_sets.nist(options.nist) if options.nist else None
    except (OSError, ValueError) as error:
        parser.error(str(error))

    usual_set = options.cutest.resolve() == _CUTEST.resolve()
    for name in chosen:
        arguments = " --nist FOLDER" if name == "nist" else ""
        if name in on_cutest and not usual_set:
            arguments = f" --cutest {options.cutest}"
        with report.running(f"python -m benchmarks {name}{arguments}", into_docs=usual_set or name not in on_cutest):
            if name in self_contained:
                self_contained[name].main()
            elif name in speed.PARTS:
                speed.main((name,))
            elif name == "nist" and regressions:
                nist.main(regressions)
                nist.compare_deviations(options.nist)
            elif name == "nist":
                print("Skipping nist, which needs --nist.")
            elif problems:
                on_cutest[name].main(problems)
            else:
                print(f"Skipping {name}, since {options.cutest} names no problem.")


main()
