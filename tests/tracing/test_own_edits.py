"""An eager call runs the user's derivative rules and parts of a method as they are now."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.scipy import special
from numpy.testing import assert_allclose

import jaxhybrid as jh
from jaxhybrid import curvature, directions, linesearch
from jaxhybrid._api.call import prepare_call
from jaxhybrid._tracing.layout import Layout
from jaxhybrid._tracing.rules import has_outside_rules

X0 = np.ones(2)
SHARE = 1.0


def bowl(x):
    return x @ x / 2


def static_half(fun=bowl, **options):
    """What a compiled solve is found by. Nothing is compiled."""
    return prepare_call(fun, *Layout.of(X0, "x0"), (), options)[0]


def with_defjvps(primal, rule=lambda dx, _, x: SHARE * dx):
    f = jax.custom_jvp(primal)
    f.defjvps(rule)
    return f


def with_jvp_of_another(x):
    f = jax.custom_jvp(lambda x: x)
    f.defjvp(functools.partial(jax.jvp, lambda x: SHARE * x))
    return f(x)


def scaled(share, dx, _, x):
    return share() * dx


WRAPPED_RULES = {
    "defjvps": with_defjvps(lambda x: x),
    "defjvps on a function of JAX's": with_defjvps(jax.nn.relu),
    "defjvps with a partial": with_defjvps(jnp.floor, functools.partial(scaled, lambda: SHARE)),
    "defjvps under vmap": jax.vmap(with_defjvps(lambda x: x)),
    "jax.jvp as the rule": with_jvp_of_another,
    "custom_root": lambda x: jax.lax.custom_root(lambda y: y - x, x, lambda f, y: y, lambda g, y: SHARE * y),
}


@pytest.mark.parametrize("name", WRAPPED_RULES)
def test_a_rule_inside_a_wrapper_of_jax(name, monkeypatch):
    for share in (1.0, 2.0):
        monkeypatch.setitem(globals(), "SHARE", share)
        loop, inputs = prepare_call(lambda x: jnp.sum(WRAPPED_RULES[name](x)), *Layout.of(X0, "x0"), (), {})
        assert_allclose(loop.objective(jnp.asarray(X0), inputs.params)[2], share)


@pytest.mark.parametrize("f", [jax.nn.softplus, jax.vmap(jax.nn.log_sigmoid), special.entr])
def test_the_rules_of_jax_need_no_second_trace(f):
    assert not has_outside_rules(jax.make_jaxpr(f)(X0).jaxpr)


class Shortened(directions.Direction):
    weight: float = 1.0

    def __call__(self, k, Hg):
        return -SHARE * self.weight * Hg


class Vetoing(directions.QuasiNewton):
    def veto(self, g, Hg, g_found):
        return g_found @ g > SHARE, -g


class Scaled(curvature.Identity):
    def update(self, H, pair):
        return H, SHARE * pair.g


class Doubting(curvature.Dense):
    def from_matrix(self, matrix):
        return SHARE * matrix


class Demanding(linesearch.Armijo):
    def accepts(self, search, trial, noise):
        return trial.f < (search.start.f if SHARE == 1 else search.lo.f)


@functools.wraps(directions.prp)
def disguised(k):
    return SHARE * directions.prp(k)


PARTS = {
    "direction": {"direction": Shortened()},
    "veto": {"direction": Vetoing()},
    "coefficient": {"direction": directions.Restarting(directions.ConjugateGradient(lambda k: SHARE * k.alpha))},
    "wrapped coefficient": {"direction": directions.ConjugateGradient(disguised)},
    "model": {"curvature": Scaled()},
    "first matrix": {"curvature": Doubting()},
    "search": {"search": Demanding()},
}


@pytest.mark.parametrize("name", PARTS)
def test_only_a_change_to_what_a_part_reads_needs_another_solve(name, monkeypatch):
    method = jh.as_published("bfgs").replace(**PARTS[name])
    before = static_half(method=method)
    assert static_half(method=method) == before
    monkeypatch.setitem(globals(), "SHARE", 2.0)
    assert static_half(method=method) != before


def test_a_sweep_over_a_field_needs_one_solve():
    assert static_half(method=jh.Method(Shortened(0.5))) == static_half(method=jh.Method(Shortened(0.25)))


def test_the_methods_of_the_library_are_not_traced():
    for name in jh.METHODS:
        assert static_half(method=jh.as_safeguarded(name)).own_code == ()
    for name in ("bfgs-cg", "cg-broyden", "wh-bfgs-cg", "h1"):
        assert static_half(method=jh.as_published(name)).own_code == ()


def through_optax(method):
    optimiser, x = jh.as_optax(method), jnp.asarray(X0)
    state = optimiser.init(x)
    for _ in range(2):
        update, state = optimiser.update(x, state, x, value=bowl(x), grad=x, value_fn=bowl)
        x += update
    return x


DOORS = {
    "minimize": lambda m: jh.minimize(bowl, X0, method=m, maxiter=2).x,
    "multistart": lambda m: jh.multistart(bowl, X0[None], method=m, maxiter=2).best.x,
    "optax": through_optax,
    "scipy": lambda m: scipy.optimize.minimize(bowl, X0, jac=np.copy, method=jh.as_scipy(m), options={"maxiter": 2}).x,
}


@pytest.mark.parametrize("door", DOORS)
def test_each_door_runs_the_part_as_it_is_now(door, monkeypatch):
    """The first step halves x, and the second takes off half of `SHARE`."""
    method = jh.Method(Shortened(), curvature.Identity(), linesearch.Armijo(linesearch.FixedStep(0.5)))
    method = method.replace(stopping=method.stopping.replace(gtol=1e-9), safeguarded=False)
    for share in (1.0, 0.5):
        monkeypatch.setitem(globals(), "SHARE", share)
        assert_allclose(DOORS[door](method), (1 - share / 2) / 2)
