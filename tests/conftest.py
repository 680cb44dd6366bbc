"""Strict JAX settings for every test. float64 is on; a test turns it off with `jax.enable_x64(False)`."""

import gc
import os

import jax
import pytest
from hypothesis import settings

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

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def _compile_quickly_and_release(request):
    """A third of the time to compile goes into optimising. `OPTIMISED = True` in a module keeps that."""
    jax.config.update("jax_disable_most_optimizations", not getattr(request.module, "OPTIMISED", False))
    yield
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
