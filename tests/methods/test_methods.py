"""The named methods on hard problems, what the names are made of, and the errors for bad settings."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxhybrid as jh
from jaxhybrid import curvature, directions, linesearch, problems

NAMES = """bfgs l-bfgs cg cg-fr cg-prp cg-hs bfgs-cg bfgs-fr bfgs-prp bfgs-hs bfgs-dy bfgs-ls bfgs-cd bfgs-ban broyden
dfp cg-broyden qn-sd wmlscd wmmdl mfr mdy nh1 nh2 wh-bfgs-cg h1 h2 ss-broyden"""

GTOL = 1e-6
PROBLEMS = [problems.get(name) for name in ("rosenbrock", "powell-badly-scaled", "beale", "maratos", "raydan-1")]
LANES = [(i, problem.starts[0]) for i, problem in enumerate(PROBLEMS)] + [
    (0, [-120.0, 100.0]),
    (2, [10.0, 10.0]),
    (2, [-4.0, 4.0]),  # in the valley that has no minimiser
    (3, [70.0, 70.0]),
    (4, [-800.0, 50.0]),  # a long step overflows
]
WHICH, STARTS = (np.array(column) for column in zip(*LANES, strict=True))


def chosen(x, which):
    return lax.switch(which, [problem.fun for problem in PROBLEMS], x)


evaluate = jax.jit(jax.vmap(jax.value_and_grad(chosen)))


class OneOf(directions.Direction):
    """The rule at `index`. Methods that differ only in their direction then share one compiled batch."""

    rules: tuple[directions.Direction, ...]
    index: jax.Array

    def __call__(self, k, Hg):
        return lax.select_n(jnp.int32(self.index), *(rule(k, Hg) for rule in self.rules))

    def veto(self, g, Hg, g_found):
        vetoes = [rule.veto(g, Hg, g_found) for rule in self.rules]
        if not any(vetoes):
            return None
        columns = zip(*(veto or (jnp.bool_(False), g) for veto in vetoes), strict=True)
        return tuple(lax.select_n(jnp.int32(self.index), *column) for column in columns)


def without_direction(name):
    return jh.as_safeguarded(name).replace(direction=directions.QuasiNewton())


@functools.cache
def solver(shared):
    names = [name for name in jh.METHODS if without_direction(name) == shared]
    rules = tuple(jh.as_safeguarded(name).direction for name in names)

    def solve(x0, which, index):
        method = shared.replace(direction=OneOf(rules, index))
        res = jh.minimize(chosen, x0, (which,), method=method, gtol=GTOL, maxiter=10_000)
        return res.x, res.fun, res.jac, res.success

    return names, jax.jit(jax.vmap(solve, (0, 0, None)), compiler_options={"xla_backend_optimization_level": 0})


@functools.cache
def solved(name):
    names, solve = solver(without_direction(name))
    return jax.device_get(solve(STARTS, WHICH, names.index(name)))


def test_the_names():
    assert sorted(jh.METHODS) == sorted(NAMES.split())


@pytest.mark.parametrize("name", jh.METHODS)
def test_rosenbrock_is_solved(name):
    x, *_, success = solved(name)
    assert success[0]
    np.testing.assert_allclose(x[0], 1, atol=1e-5)


@pytest.mark.parametrize("name", jh.METHODS)
def test_hard_problems_give_no_nan_and_no_false_success(name):
    x, fun, jac, success = solved(name)
    f, g = jax.device_get(evaluate(x, WHICH))
    assert np.isfinite(x).all() and np.isfinite(fun).all()
    np.testing.assert_allclose(fun, f, rtol=1e-6, atol=1e-15)  # far down the valley, f cancels eight digits
    assert (fun < np.asarray(evaluate(STARTS, WHICH)[0])).all()
    jac = np.where((WHICH == 2)[:, None] & (np.abs(x).max(axis=1, keepdims=True) > 100), jac, g)  # there g is rounding
    np.testing.assert_array_equal(success, np.linalg.norm(jac, axis=1) <= GTOL)


def test_each_name_is_a_different_method():
    assert len({jh.as_safeguarded(name) for name in jh.METHODS}) == len(jh.METHODS)


@pytest.mark.parametrize("build", [jh.as_safeguarded, jh.as_published])
def test_letter_case_is_ignored(build):
    assert build("BFGS-Cg") == build("bfgs-cg")


@pytest.mark.parametrize("build", [jh.as_safeguarded, jh.as_published])
def test_constants_are_leaves_so_that_a_sweep_compiles_once(build):
    one, other = (build("cg-broyden", eta=value, phi=value) for value in (0.125, 0.75))
    assert jax.tree.structure(one) == jax.tree.structure(other)
    changed = [(a, b) for a, b in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True) if a != b]
    assert changed == [(0.125, 0.75)] * 2


def test_the_names_depart_from_the_2017_sign_and_the_2022_matrix():
    assert jh.as_published("cg-broyden").direction.term.sign == 1
    assert jh.as_safeguarded("cg-broyden").direction.term.sign == -1
    assert not jh.as_published("wh-bfgs-cg").curvature.inverse
    assert jh.as_safeguarded("wh-bfgs-cg").curvature == jh.as_safeguarded("bfgs").curvature


def test_a_method_from_parts_with_a_new_coefficient():
    def rmil(k):
        return k.g @ k.y / (k.d_prev @ k.d_prev)

    rule = directions.Hybrid(directions.ConjugateGradient(rmil), eta=0.1)
    method = jh.Method(rule, curvature.LimitedMemory(3), linesearch.Wolfe(c2=0.5))
    res = jh.minimize(PROBLEMS[0].fun, STARTS[0], method=method, gtol=GTOL)
    assert res.success
    np.testing.assert_allclose(res.x, 1, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "settings", "error", "message"),
    [
        ("bfgs-gc", {}, ValueError, "bfgs-cg"),
        (3, {}, TypeError, "`name`"),
        ("l-bfgs", {}, ValueError, "No paper"),
        ("cg", {}, ValueError, "No paper"),
        ("bfgs-cg", {"paper": 1999}, ValueError, "`paper` must be 2014 or 2018"),
        ("bfgs", {"eta": 0.1}, TypeError, "no setting `eta`.*sigma"),
        ("bfgs-cg", {"rho": 0.1}, TypeError, "no setting `rho`"),
        ("bfgs-cg", {"eta": -1.0}, ValueError, "`eta`"),
        ("bfgs-cg", {"eta": float("nan")}, ValueError, "`eta`"),
        ("bfgs-cg", {"eta": "small"}, TypeError, "`eta`"),
        ("bfgs-cg", {"coefficient": "fr"}, TypeError, "`coefficient`"),
        ("bfgs-cg", {"gtol": -1.0}, ValueError, "`gtol`"),
        ("bfgs-cg", {"maxiter": 2.5}, ValueError, "`maxiter`"),
        ("bfgs-cg", {"sigma": 1.0}, ValueError, "`sigma` must be between 0 and 1"),
        ("bfgs-cg", {"beta": 1.0}, ValueError, "`beta` must be between 0 and 1"),
        ("bfgs-cg", {"s": 0.0}, ValueError, "`s` must be positive"),
        ("bfgs-fr", {"rho": 1.5}, ValueError, "`rho` must be between 0 and 1"),
        ("bfgs-fr", {"delta": 1.5}, ValueError, "`delta` must be between 0 and 1"),
        ("bfgs-fr", {"delta": "small", "wolfe": True}, TypeError, "`delta` must"),
        ("bfgs-cg", {"c1": 1.0}, ValueError, "`c1` must"),
        ("bfgs-cg", {"sigmaa": 0.5}, TypeError, "Did you mean `sigma`"),
        ("bfgs-cg", {"eps": 0.5}, TypeError, "no setting `eps`"),
        ("wmlscd", {"sigma": 1.0}, ValueError, "`sigma` must"),
        ("wmlscd", {"rho": 0.0}, ValueError, "`rho` must"),
        ("h1", {"epsilon1": -1.0}, ValueError, "`epsilon1` must"),
        ("h1", {"epsilon2": -1.0}, ValueError, "`epsilon2` must"),
        ("qn-sd", {"member": curvature.SelfScaled()}, TypeError, "`member` must"),
        ("broyden", {"phi": 1.5}, ValueError, "`phi`"),
        ("qn-sd", {"eta": 0.0}, ValueError, "`eta`"),
        ("qn-sd", {"delta": -1.0}, ValueError, "`delta`"),
        ("wmmdl", {"mu": 0.5}, ValueError, "`mu`"),
    ],
    ids=str,
)
def test_bad_published_settings(name, settings, error, message):
    with pytest.raises(error, match=message):
        jh.as_published(name, **settings)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: jh.as_safeguarded("bfgs-cg", eta=1.0), ValueError, "`eta` must be below 1"),
        (lambda: jh.as_safeguarded("qn-sd", delta=1.0), ValueError, "`delta` must be below 1"),
        (lambda: jh.as_safeguarded("bfgs", c1=1.5), ValueError, "`c1`"),
        (lambda: jh.as_safeguarded("bfgs", c2=1.0), ValueError, "`c2`"),
        (lambda: jh.as_safeguarded("bfgs", sigma=0.1), TypeError, "no setting `sigma`"),
        (lambda: jh.as_safeguarded("l-bfgs", pairs=0), ValueError, "`pairs`"),
        (lambda: directions.Kaelo(0.25), ValueError, "`gamma`"),
        (lambda: curvature.TwoSided(curvature.Broyden(scaled=True)), ValueError, "unscaled"),
        (lambda: jh.Method(directions.fr), TypeError, "`direction`"),
        (lambda: jh.Method(directions.QuasiNewton(), curvature.Broyden()), TypeError, "`curvature`"),
        (lambda: jh.Method(directions.QuasiNewton(), search=linesearch.Wolfe), TypeError, "`search`"),
        (lambda: jh.minimize(jnp.sum, jnp.ones(2), method=directions.fr), TypeError, "`method`"),
    ],
)
def test_bad_parts(build, error, message):
    with pytest.raises(error, match=message):
        build()
