"""Strict JAX settings for every test. float64 is on; a test turns it off with `jax.enable_x64(False)`."""

import gc
import os

import jax
import pytest
from hypothesis import settings
from tiny_solver import TinySolver

from jaxhybrid._api import call
from jaxhybrid._drivers import eager
from jaxhybrid._tracing import cache
from jaxhybrid.bench import _programs

os.environ.setdefault("MPLBACKEND", "Agg")
# For the workers and their processes. With every core busy, OpenBLAS's threads spend minutes waiting for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# XLA is to read its flags anew for each program, and to use one thread for it, since both cores are busy.
_FLAGS = os.environ.setdefault("XLA_FLAGS", "--xla_flags_reset=true --xla_cpu_parallel_codegen_split_count=1")
# The older emitters compile sooner, and only JAX 0.10 has them. The preset FAST_COMPILE of 0.12.2 is no substitute:
# it doubles the number of kernels, and takes a quarter longer once LLVM's optimisations are off.
_HAS_OLD_EMITTERS = jax.__version_info__[:2] == (0, 10)
gc.set_threshold(100_000)  # tracing makes millions of objects
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)  # else each operation is compiled with pytest's whole stack
jax.config.update("jax_numpy_rank_promotion", "raise")

cache._MOST_ENTRIES *= 2  # so that the commonest solves last from one module to the next

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


# Each worker takes a file at a time. First come those that clear the caches, then the slowest, so both finish together.
_FIRST = "devices two_ways kernel multistart lockstep derivatives lapack surroundings examples awkward_fits switch docs"


def pytest_collection_modifyitems(items):
    places = {f"test_{name}": place for place, name in enumerate(_FIRST.split())}
    items.sort(key=lambda item: places.get(item.path.stem, len(places)))


@pytest.fixture(autouse=True, scope="module")
def _compile_quickly(request):
    """The modules that test the compiled loop set `OPTIMISED = True`, and compile it as users do.

    The others take every shortcut, which spares up to two thirds of the time, and share their compiled solves.
    """
    gc.freeze()  # what earlier modules have left need not be searched again
    optimised = getattr(request.module, "OPTIMISED", False)
    jax.config.update("jax_disable_most_optimizations", not optimised)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(not optimised)  # for the processes that a test starts
    if _HAS_OLD_EMITTERS:
        os.environ["XLA_FLAGS"] = f"{_FLAGS} --xla_cpu_use_fusion_emitters={str(optimised).lower()}"
    if optimised:
        jax.clear_caches()


def pytest_addoption(parser):
    parser.addoption("--compiled", action="store_true", help="run every eager call in the compiled loop")


@pytest.fixture(autouse=True, scope="module")
def _one_way(request):
    """Eager runs stay on NumPy, so that no test depends on how many passes the tests before it have made.

    `COMPILED = True` in a module puts them in the compiled loop instead, and `None` leaves the choice as users have it.
    """
    compiled, choice = getattr(request.module, "COMPILED", request.config.getoption("--compiled")), eager.choice
    with pytest.MonkeyPatch.context() as patch:
        if compiled:
            patch.setattr(eager, "choice", lambda *a: choice(*a) is not False)
        elif compiled is not None:
            patch.setattr(eager.Run, "_charge", lambda run, cost: None)
        yield


@pytest.fixture(autouse=True)
def _solver(request, monkeypatch):
    """The mark `tiny_solver` puts that in the place of the real one, and `tiny_solver(False)` overrides a module's."""
    mark = request.node.get_closest_marker("tiny_solver")
    if mark is not None and mark.args != (False,):
        monkeypatch.setattr(call, "solver_of", TinySolver.of)


@pytest.fixture
def nnx():
    """Flax NNX imports private names of JAX, so it may lag behind the newest: Flax 0.12.12 does behind JAX 0.12.2."""
    try:
        from flax import nnx
    except ImportError as error:
        if not (error.name or "").startswith("jax._src"):
            raise
        pytest.skip(f"This Flax NNX cannot be imported on this JAX: {error}")
    return nnx


@pytest.fixture
def stub(monkeypatch):
    """Replace a benchmark's solves, for the tests of what happens around them. It lists the calls."""
    calls = []

    def solve(self, method, x0):
        calls.append(x0)
        return _programs.Measurement("CONVERGED", 5, 7, 0.25, 0.0, 1e-9)

    monkeypatch.setattr(_programs.Programs, "solve", solve)
    return calls
