"""Strict JAX settings for every test. float64 is on; a test turns it off with `jax.enable_x64(False)`."""

import gc
import os

import jax
import pytest
from hypothesis import settings

from jaxhybrid._tracing import cache
from jaxhybrid.bench import _programs

os.environ.setdefault("MPLBACKEND", "Agg")
# The tests spend their time compiling, and these two spare a third of it. JAX 0.12 has dropped the older emitters.
_FLAGS = ["--xla_cpu_parallel_codegen_split_count=1"]
if jax.__version_info__ < (0, 11):
    _FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(_FLAGS))
gc.set_threshold(100_000)  # tracing makes millions of objects
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

cache._MOST_ENTRIES *= 2  # so that the commonest solves last from one module to the next

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


# Each worker takes a file at a time. With the slowest first, both finish together.
_SLOWEST = ["stopping", "hard_cases", "hard_inputs", "devices", "derivatives", "examples", "calls", "bounds"]


def pytest_collection_modifyitems(items):
    places = {f"test_{name}": place for place, name in enumerate(_SLOWEST)}
    items.sort(key=lambda item: places.get(item.path.stem, len(places)))


@pytest.fixture(autouse=True, scope="module")
def _compile_quickly(request):
    """A third of the time to compile goes into optimising. `OPTIMISED = True` in a module keeps that.

    The other modules share their compiled solves.
    """
    optimised = getattr(request.module, "OPTIMISED", False)
    jax.config.update("jax_disable_most_optimizations", not optimised)
    if optimised:
        jax.clear_caches()
    yield
    if optimised:
        jax.clear_caches()


@pytest.fixture
def stub(monkeypatch):
    """Replace a benchmark's solves, for the tests of what happens around them. It lists the calls."""
    calls = []

    def solve(self, method, x0):
        calls.append(x0)
        return _programs.Measurement("CONVERGED", 5, 7, 0.25, 0.0, 1e-9)

    monkeypatch.setattr(_programs.Programs, "solve", solve)
    return calls
