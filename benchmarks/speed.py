"""Speed beside the peers: medians of interleaved runs, compilation apart, every answer judged from outside."""

import functools
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxhybrid as jh
from benchmarks import figures, peers
from benchmarks.figures import Figures, Part, Table
from benchmarks.objectives import OBJECTIVES, Fun, starts

GTOL, BUDGET = 1e-5, 4000
RIVALS = ("optax L-BFGS", "optimistix BFGS", "optimistix L-BFGS")
PLAIN = "jaxhybrid, `l-bfgs`"

Job = Callable[[], Any]
Ratios = dict[tuple[str, int], list[float]]  # by work and size: the peer's time over ours, for each objective

_COMPILER = ThreadPoolExecutor(1)  # compiles one job while the next is traced


def race(jobs: Mapping[str, Job], rounds: int, patience: float = 1.0) -> tuple[dict[str, float], dict[str, Any]]:
    """Each job's median seconds, and its answer. A job sits out once it has used up its `patience`, in seconds."""
    _COMPILER.submit(lambda: None).result()  # all that came before has been compiled
    answers, seconds = {}, {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            if sum(seconds[name]) < patience:
                began = time.perf_counter()
                answers[name] = jax.block_until_ready(job())
                seconds[name].append(time.perf_counter() - began)
    jax.clear_caches()
    return {name: float(np.median(times)) for name, times in seconds.items()}, answers


def _solver(name: str, fun: Fun, gtol: float = GTOL, budget: int = BUDGET, **options: Any) -> Callable[[Array], Any]:
    return lambda x0: peers.SOLVERS[name](fun, x0, gtol, budget, **options)


def compiled_job(solve: Callable[..., Any], *args: Any) -> Job:
    program = _COMPILER.submit(jax.jit(solve).lower(*args).compile)
    return lambda: program.result()(*args)


def warmed_job(solve: Callable[..., Any], *args: Any) -> Job:
    """For work that compiles in its first call."""
    jax.block_until_ready(solve(*args))
    return functools.partial(solve, *args)


def _cells(seconds: dict[str, float], points: dict[str, Any], fun: Fun, unit: float) -> list[str]:
    """The times, each with the number of starts left unsolved, if any."""
    gnorm = jax.jit(jax.vmap(lambda x: jnp.linalg.norm(jax.grad(fun)(x))))
    unsolved = {name: int(jnp.sum(~(gnorm(jnp.asarray(points[name])) <= GTOL))) for name in seconds}
    return [_brief(t / unit) + (f" ({unsolved[name]})" if unsolved[name] else "") for name, t in seconds.items()]


def _brief(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"


def _sideways(columns: dict[str, list[str]], rows: list[str]) -> Table:
    return figures.table(("", *columns), zip(rows, *columns.values(), strict=True))


def _batch_jobs(fun: Fun, x0: Array) -> dict[str, Job]:
    def many(x0: Array) -> tuple[Array]:
        return (jh.multistart(fun, x0, gtol=GTOL, maxfev=BUDGET).runs.x,)

    jobs = {"`multistart`": warmed_job(many, x0), "`jit(multistart)`": compiled_job(many, x0)}
    jobs |= {f"{name}, `vmap`": compiled_job(jax.vmap(_solver(name, fun)), x0) for name in ("jaxhybrid", *RIVALS)}
    return jobs | {
        f"{name}, `lax.map`": compiled_job(functools.partial(lax.map, _solver(name, fun)), x0) for name in RIVALS
    }


def batches(ratios: Ratios) -> list[Part]:
    columns = {}
    for title, make in OBJECTIVES.items():
        for n, lanes in ((2, 16_384), (6, 4096), (10, 4096)):
            fun = make(n)
            seconds, answers = race(_batch_jobs(fun, starts(lanes, n)), 7)
            columns[f"{title}, {lanes:,} × {n}"] = _cells(seconds, {k: a[0] for k, a in answers.items()}, fun, 1e-3)
            best = {way: min(seconds[f"{name}, `{way}`"] for name in RIVALS) for way in ("vmap", "lax.map")}
            for way, theirs in best.items():
                ratios.setdefault((f"`multistart`, against `{way}`", n), []).append(theirs / seconds["`multistart`"])
            ratios.setdefault(("`vmap(minimize)`, against `vmap`", n), []).append(
                best["vmap"] / seconds["jaxhybrid, `vmap`"]
            )
    return ["Batches: ms (lanes unsolved)", _sideways(columns, list(seconds))]


def single(ratios: Ratios, count: int = 32) -> list[Part]:
    def in_turn(solve: Callable[[Array], Any], rows: list[Array]) -> list[Any]:
        return [jax.block_until_ready(solve(x0))[0] for x0 in rows]

    columns = {}
    for title, make in OBJECTIVES.items():
        for n in (2, 10):
            fun, rows = make(n), list(starts(count, n))
            solvers = {name: jax.jit(_solver(name, fun)) for name in peers.COMPILED}
            solvers |= {name: _solver(name, fun) for name in ("SciPy BFGS", "SciPy L-BFGS-B")}
            seconds, points = race({name: warmed_job(in_turn, s, rows) for name, s in solvers.items()}, 15)
            columns[f"{title}, n = {n}"] = _cells(seconds, points, fun, count * 1e-6)
            ratios.setdefault(("One jitted solve", n), []).append(min(map(seconds.get, RIVALS)) / seconds["jaxhybrid"])
    return [f"One solve: µs, the mean of {count} starts (starts unsolved)", _sideways(columns, list(seconds))]


def _traffic(rows: int, n: int, iterations: int) -> Job:
    """What no method can avoid: one product with a dense H, or two with the stored pairs."""

    def products(matrix: Array, v: Array) -> tuple[Array, int]:
        product = (lambda v: matrix @ v) if rows == n else (lambda v: (matrix @ v) @ matrix)
        return lax.fori_loop(0, iterations, lambda _, v: product(v), v), iterations

    return compiled_job(products, jnp.full((rows, n), 1 / n if rows == n else (rows * n) ** -0.5), jnp.ones(n))


def _per_iteration(ratios: Ratios, work: str, memory: Any, budgets: dict[int, int], others: tuple[str, ...]) -> Table:
    """`budgets` are evaluations, by size. The first of `others` is the peer that the ratio is taken against."""
    columns = {}
    for title, make in OBJECTIVES.items():
        for n, budget in budgets.items():
            fun, x0 = make(n), starts(n)
            peers.compiled(fun)(np.asarray(x0))
            jobs = {"jaxhybrid": compiled_job(_solver("jaxhybrid", fun, 0.0, budget, memory=memory), x0)}
            if memory != "dense":
                jobs[PLAIN] = compiled_job(_solver("jaxhybrid", fun, 0.0, budget, memory=memory, method="l-bfgs"), x0)
            for name in others:
                # The O(n³) updates and the NumPy loops get fewer iterations.
                solve = _solver(name, fun, 0.0, budget if name in RIVALS else 2 if name in peers.COMPILED else 12)
                jobs[name] = compiled_job(solve, x0) if name in peers.COMPILED else functools.partial(solve, x0)
            jobs["memory traffic alone"] = _traffic(n if memory == "dense" else 2 * memory, n, budget)
            seconds, answers = race(jobs, 5, patience=1.5)
            each = {name: t / max(int(answers[name][1]), 1) for name, t in seconds.items()}
            over = each["jaxhybrid"] / each["memory traffic alone"]
            trials = [f"{int(answers[name][2]) / int(answers[name][1]):.1f}" for name in ("jaxhybrid", others[0])]
            columns[f"{title}, n = {n:,}"] = [*(_brief(1e3 * t) for t in each.values()), f"{over:.1f}×", *trials]
            ratios.setdefault((f"{work}, against {others[0]}", n), []).append(each[others[0]] / each["jaxhybrid"])
            if PLAIN in each:
                ratios.setdefault((f"{work}, `l-bfgs`, against {others[0]}", n), []).append(
                    each[others[0]] / each[PLAIN]
                )
    return _sideways(
        columns, [*jobs, "jaxhybrid / traffic", *(f"evaluations each, {name}" for name in ("jaxhybrid", others[0]))]
    )


def dense(ratios: Ratios) -> list[Part]:
    others = ("optimistix BFGS", "jax.scipy BFGS", "SciPy BFGS")
    return [
        "Dense H: ms per iteration",
        _per_iteration(ratios, "An iteration with a dense H", "dense", {1000: 150, 2000: 150}, others),
    ]


def limited(ratios: Ratios) -> list[Part]:
    others = ("optax L-BFGS", "SciPy L-BFGS-B")
    return [
        "10 pairs: ms per iteration",
        _per_iteration(ratios, "An iteration with 10 pairs", 10, {10**5: 100, 10**6: 100}, others),
    ]


PARTS = {part.__name__: part for part in (batches, single, dense, limited)}


def main(parts: tuple[str, ...] = tuple(PARTS)) -> Iterator[Figures]:
    """The table of ratios goes into the docs only if it is whole."""
    ratios: Ratios = {}
    for name in parts:
        yield Figures(f"speed-{name}", PARTS[name](ratios), is_for_the_manual=False)
    works = list(dict.fromkeys(work for work, _ in ratios))
    keys = sorted(ratios, key=lambda key: works.index(key[0]))
    rows = [(work, f"{n:,}", *(f"{ratio:.1f}" for ratio in ratios[work, n])) for work, n in keys]
    is_whole = parts == tuple(PARTS)
    name = "speed" if is_whole else "speed-in-part"
    yield Figures(name, [figures.table(("Times faster", "Unknowns", *OBJECTIVES), rows)], is_for_the_manual=is_whole)
