"""The transition on NumPy and in the compiled loop: one pass agrees to rounding."""

import dataclasses
import functools
import itertools
from unittest import mock

import jax
import numpy as np
import pytest

import jaxhybrid as jh
from jaxhybrid._arrays import on_numpy, xp
from jaxhybrid._methods.tailoring import in_precision, tailor
from jaxhybrid._solver.descent.state import Phase
from jaxhybrid._solver.descent.transition import advance, initial_state, next_point
from jaxhybrid._util.transfers import on_host

N, RUNS, LONGEST = 4, 6, 120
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


def _with_unused(x):
    """A run never moves the last two unknowns, so it asks for a second opinion."""
    weights = WEIGHTS * [1, 1, 0, 0]
    return weights @ np.cosh(x + 0.2), weights * np.sinh(x + 0.2)


def passes(method, dtype, limits):
    """Each state of several runs on NumPy, with the evaluation that it asked for and the state after that."""
    rng = np.random.default_rng(0)
    for fun, H in (
        (_bowl, None),
        (_noisy, None),
        (_valley, None),
        (_slope, None),
        (_with_unused, None),
        (_bowl, "given"),
    ):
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


ASKING = {Phase.START, Phase.WARM_START, Phase.SEARCH}


@pytest.mark.parametrize(("dtype", "bounded", "memory"), [(np.float32, True, None), (np.float64, False, 2)])
def test_every_phase_of_the_default(dtype, bounded, memory):
    checking = {phase for phase in Phase if Phase.NUDGE < phase < Phase.STALLED}
    assert compare("bfgs-cg", dtype, bounded, memory=memory) == ASKING | checking


def test_nudges_and_second_searches():
    assert Phase.NUDGE in compare("bfgs-cg", np.float32, False, one_operation_at_a_time, gtol=1e-6)
    assert Phase.SECOND_SEARCH in compare("h1", np.float32, False, one_operation_at_a_time, gtol=1e-5)


def parts_of(value):
    """The classes and the functions that a method is made of."""
    if not dataclasses.is_dataclass(value):
        return {value} if callable(value) else set()
    return {type(value)}.union(*(parts_of(getattr(value, field.name)) for field in dataclasses.fields(value)))


def each_part_once():
    """The methods that bring a new part, in one kind of run after another."""
    seen = set()
    kinds = itertools.cycle([(np.float32, True), (np.float64, False), (np.float32, False), (np.float64, True)])
    for name in jh.METHODS:
        if new := parts_of(jh.as_safeguarded(name)) - seen:
            seen |= new
            yield name, *next(kinds)


@pytest.mark.parametrize(("name", "dtype", "bounded"), list(each_part_once()))
def test_every_part(name, dtype, bounded):
    """The check is the same for all methods, so these leave it out."""
    assert compare(name, dtype, bounded, one_operation_at_a_time, gtol=1e-4) >= ASKING


@pytest.mark.parametrize(("name", "paper"), [("bfgs-cg", 2014), ("cg-broyden", 2017), ("bfgs", 1999), ("h2", 1999)])
def test_published_methods(name, paper):
    assert compare(jh.as_published(name, paper=paper), np.float64, False, one_operation_at_a_time) >= ASKING
