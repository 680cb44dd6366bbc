"""What an eager call costs in time and memory, when the function or its data changes from call to call."""

import functools
import gc
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxhybrid as jh
from benchmarks import figures
from benchmarks.figures import Figures, Part
from benchmarks.objectives import rosenbrock


def _memory() -> tuple[float, float]:
    """Resident MiB, and memory maps. Only Linux tells."""
    if sys.platform != "linux":
        return np.nan, np.nan
    gc.collect()
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["VmRSS"].split()[0]) // 1024, len(Path("/proc/self/maps").read_text().splitlines())


def _growth(title: str, is_right: Callable[[int], bool], count: int) -> list[Part]:
    rows, right = [], 0
    for i in range(1, count + 1):
        right += is_right(i)
        if i == 1 or i % (count // 5) == 0:
            rows.append((i, right, *_memory()))
    return [title, figures.table(("Calls", "Right answers", "Resident MiB", "Memory maps"), rows)]


def _new_data(i: int) -> bool:
    rng = np.random.default_rng(i)
    A, y, ridge = rng.normal(size=(50, 3)), rng.normal(size=50), i / 100
    res = jh.minimize(lambda w: jnp.sum((A @ w - y) ** 2) + ridge * w @ w, jnp.zeros(3))
    return bool(res.success) and np.allclose(res.x, np.linalg.solve(A.T @ A + ridge * np.eye(3), A.T @ y), atol=1e-6)


def _new_program(i: int) -> bool:
    res = jh.minimize(lambda x: jnp.sum((x - jnp.mean(jnp.arange(i + 1.0))) ** 2), jnp.zeros(2), gtol=1e-6)
    return bool(res.success) and np.allclose(res.x, i / 2)


def _seconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(300):
        began = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def main() -> Iterator[Figures]:
    fun, x0 = rosenbrock(2), jnp.array([-1.2, 1.0])
    early, late = (_seconds(functools.partial(jh.minimize, fun, x0, jit=jit)) for jit in (False, True))
    # A new lambda each time, since JAX would remember the trace of a function that it has seen.
    trace = _seconds(lambda: jax.make_jaxpr(lambda x: fun(x))(x0))
    yield Figures(
        "calls",
        [
            f"An eager solve of Rosenbrock takes {1e3 * early:.1f} ms while it runs on NumPy. "
            f"Once it is compiled it takes {1e3 * late:.1f} ms: {late / trace:.1f} times one `jax.make_jaxpr`.",
            *_growth("A new lambda with new data and a new ridge in each call", _new_data, 1000),
            *_growth("A different program in each call", _new_program, 300),
        ],
    )
