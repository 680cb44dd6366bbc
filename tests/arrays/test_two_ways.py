"""The transition on NumPy and in the compiled loop: one pass agrees to rounding, and results have the same types."""

import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from objectives import distance, rosenbrock

import jaxhybrid as jh
from jaxhybrid._arrays import on_numpy, xp
from jaxhybrid._methods.tailoring import in_precision, tailor
from jaxhybrid._solver.state import Phase
from jaxhybrid._solver.transition import advance, initial_state, next_point
from jaxhybrid._util.transfers import on_host

OPTIMISED = True
N, RUNS, LONGEST = 4, 5, 120
WEIGHTS = np.array([1.0, 3, 10, 30])


def _bowl(x):
    return WEIGHTS @ np.cosh(x - 1), WEIGHTS * np.sinh(x - 1)


def _noisy(x):
    f, g = _bowl(x)
    return f + 1e-2 * np.sin(1e9 * (WEIGHTS @ x)), g + 1e-4 * np.cos(1e9 * x)


def _valley(x):
    r = x[1:] - x[:-1] ** 2
    return 100 * r @ r + (1 - x) @ (1 - x), np.append(0, 200 * r) - np.append(400 * r * x[:-1], 0) - 2 * (1 - x)


def _slope(x):
    return 1 + np.sum(np.exp(-x)), -np.exp(-x)


def passes(method, dtype, limits):
    """Each state of several runs on NumPy, with the evaluation that it asked for and the state after that."""
    rng = np.random.default_rng(0)
    for fun, H in ((_bowl, None), (_noisy, None), (_valley, None), (_slope, None), (_bowl, "given")):
        with on_numpy():
            x0 = rng.uniform(-1.5, 0.5, N).astype(dtype)
            state = on_host(initial_state(method, x0, None, H and method.model.init(x0), limits))
            while not state.done and state.nfev < LONGEST:
                x = next_point(state)
                f, g = fun(x.astype(float))
                evaluation = x, dtype(f), g.astype(dtype)
                before, state = state, on_host(advance(method, state, *evaluation))
                yield before, evaluation, state


def stacked(trees):
    return jax.tree.map(lambda *rows: np.stack(rows), *trees)


def differences(ours, theirs, eps):
    """For each leaf's path, the passes in which it differs by more than rounding explains."""
    found = {}
    for (path, a), b in zip(jax.tree.leaves_with_path(ours), jax.tree.leaves(theirs), strict=True):
        assert (a.dtype, a.shape[1:]) == (b.dtype, b.shape[1:]), path
        a, b = (np.reshape(leaf[: len(a)], (len(a), -1)) for leaf in (a, b))
        size = np.abs(np.where(np.isfinite(a), a, 0)).max(axis=1, keepdims=True) if a.dtype.kind == "f" else 0
        close = np.isclose(a, b, rtol=0, atol=eps**0.5 * size + 1e-30, equal_nan=True)
        found[jax.tree_util.keystr(path)] = ~close.all(axis=1)
    return found


def compiled(method, *arguments):
    program = jax.jit(advance)
    return stacked([program(method, before, *evaluation) for before, evaluation in zip(*arguments, strict=True)])


def both_sides(condition, if_true, if_false, tree):
    """What `vmap` makes of a `cond`, without tracing it."""
    sides = if_true(tree), if_false(tree)
    assert len({tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(side)) for side in sides}) == 1
    return xp.select(condition, *sides)


def one_side(condition, function, tree):
    return both_sides(condition, function, lambda tree: tree, tree)


def one_operation_at_a_time(method, *arguments):
    """With a fixed number of lanes, all methods share the compiled operations."""
    padded = lambda leaf: np.resize(leaf, (RUNS * LONGEST, *leaf.shape[1:]))  # noqa: E731
    state, evaluation = (jax.tree.map(padded, stacked(trees)) for trees in arguments)
    with mock.patch.dict(vars(xp), cond=both_sides, when=one_side, if_any=one_side):
        return jax.device_get(jax.vmap(functools.partial(advance, method))(state, *evaluation))


def compare(name, dtype, bounded, on_jax=compiled, **options):
    """The phases of the passes that agree. Where terms cancel, rounding can change a whole value: in few passes."""
    eps = float(np.finfo(dtype).eps)
    with on_numpy():
        method = in_precision(tailor(name, N, dtype, eps, **options), dtype)
    if "memory" in options:  # the learned diagonal takes its logarithms in float32
        eps = max(eps, 1e-10)
    limits = (np.full(N, -2, dtype), np.array([0.8, 5, np.inf, 1.5], dtype)) if bounded else None
    befores, evaluations, afters = zip(*passes(method, dtype, limits), strict=True)
    found = differences(stacked(afters), on_jax(method, befores, evaluations), eps)
    differing, counts = np.any(list(found.values()), axis=0), {path: rows.sum() for path, rows in found.items()}
    assert differing.mean() <= 0.13, counts
    assert np.mean(found[".phase"] | found[".status"] | found[".nit"]) <= 0.02, counts
    return {Phase(int(before.phase)) for before, differs in zip(befores, differing, strict=True) if not differs}


KINDS = [(np.float64, False), (np.float32, True), (np.float32, False), (np.float64, True)]
ASKING = {Phase.START, Phase.WARM_START, Phase.SEARCH}


@pytest.mark.parametrize(("dtype", "bounded"), KINDS)
@pytest.mark.parametrize("memory", [None, 2])
def test_every_phase_of_the_default(dtype, bounded, memory):
    checking = {phase for phase in Phase if Phase.NUDGE < phase < Phase.STALLED}
    assert compare("bfgs-cg", dtype, bounded, memory=memory) == ASKING | checking


def test_nudges_and_second_searches():
    assert Phase.NUDGE in compare("bfgs-cg", np.float32, False, one_operation_at_a_time, gtol=1e-6)
    assert Phase.SECOND_SEARCH in compare("h1", np.float32, False, one_operation_at_a_time, gtol=1e-5)


@pytest.mark.parametrize(("dtype", "bounded"), KINDS)
@pytest.mark.parametrize("name", jh.METHODS)
def test_every_method(name, dtype, bounded):
    """The check is the same for all methods, so these leave it out."""
    assert compare(name, dtype, bounded, one_operation_at_a_time, gtol=1e-4) >= ASKING


@pytest.mark.parametrize(("name", "paper"), [("bfgs-cg", 2014), ("cg-broyden", 2017), ("bfgs", 1999), ("h2", 1999)])
def test_published_methods(name, paper):
    assert compare(jh.as_published(name, paper=paper), np.float64, False, one_operation_at_a_time) >= ASKING


def types(tree):
    leaves, treedef = jax.tree.flatten(tree)
    assert all(isinstance(leaf, jax.Array) or callable(leaf) for leaf in leaves)
    return treedef, [(jax.typeof(leaf), leaf.committed) for leaf in leaves if not callable(leaf)]


def mixed(p, target):
    value = distance(p["half"].astype(jnp.float32), 2) + jnp.sum(jnp.abs(p["z"] - 1j * target) ** 2)
    return value + (p["a"].astype(jnp.float32) - 1) ** 2, {"count": 3, "z": p["z"], "weak": 0.5}


START = {"half": jnp.ones(2, jnp.bfloat16), "z": np.ones((2, 1), np.complex64), "a": 0.0, "f": jnp.sin}
PROBLEM = mixed, START, np.float32(2)
OPTIONS = {"has_aux": True, "gtol": 1e-3}
STARTS = np.array([[-1.2, 1], [0, 0], [np.nan, 1]], np.float32)
CALLS = {
    "a pytree": functools.partial(jh.minimize, *PROBLEM, **OPTIONS),
    "init": functools.partial(jh.init, *PROBLEM, **OPTIONS),
    "step": lambda jit: jh.step(mixed, jh.init(*PROBLEM, **OPTIONS), PROBLEM[2], iterations=2, jit=jit, **OPTIONS),
    "bounds, pairs and a history": functools.partial(
        jh.minimize, rosenbrock, [-1.2, 1], upper=[0.5, None], memory=3, history="x", maxiter=8
    ),
    "deferred updates and a first H": functools.partial(
        jh.minimize, lambda x: jnp.arange(1.0, 131) @ jnp.cosh(x), np.ones(130), hess_inv0=0.01, gtol=0, maxiter=20
    ),
    "a committed start": functools.partial(
        jh.minimize, rosenbrock, jax.device_put(STARTS[0], jax.devices()[0]), gtol=0, maxiter=5
    ),
    "multistart": functools.partial(
        jh.multistart, distance, STARTS, np.arange(3.0), args_axes=0, keep_hess_inv=True, history=True, maxiter=4
    ),
    "covariance": lambda jit: jh.covariance(rosenbrock, jh.minimize(rosenbrock, STARTS[0]), jit=jit),
    "covariance of runs": lambda jit: jh.covariance(
        rosenbrock, jh.multistart(rosenbrock, STARTS, upper=[0.5, None]).runs, jit=jit
    ),
    "a derivative": lambda jit: jax.grad(lambda t: jh.minimize(distance, 0.0, t**2, gtol=1e-9, jit=jit).x)(3.0),
}


@pytest.mark.parametrize("name", CALLS)
def test_results_have_the_same_types_and_values(name):
    ours, theirs = (CALLS[name](jit=jit) for jit in (False, True))
    assert types(ours) == types(theirs)
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        if not callable(a) and name != "multistart":  # whose H is left to rounding once f is 0
            assert_allclose(np.asarray(a, complex), np.asarray(b, complex), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("options", [{"memory": 3}, {"memory": 3, "method": "l-bfgs"}, {}], ids=str)
@pytest.mark.parametrize("restored", [False, True])
def test_a_state_that_the_caller_holds_is_never_changed(options, restored):
    fun = lambda x: jnp.arange(1.0, 131) @ jnp.cosh(x)  # noqa: E731
    state = jh.step(fun, jh.init(fun, np.ones(130), **options), iterations=2, **options)
    state = jax.tree.map(np.array, state) if restored else state
    saved = jax.tree.map(np.array, state)
    jh.step(fun, state, iterations=5, jit=False, **options)
    jax.tree.map(assert_array_equal, state, saved)


def test_a_callback_cannot_harm_the_run_and_may_start_another():
    def meddle(iterate):
        iterate.x[:] = np.nan
        assert jh.minimize(distance, jnp.zeros(2), 1.0, gtol=1e-6, jit=True).success

    assert_allclose(jh.minimize(rosenbrock, [-1.2, 1], callback=meddle, jit=False).x, 1)
