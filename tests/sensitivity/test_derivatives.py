"""Derivatives of a solution, against closed forms and finite differences.

An eager derivative solves on NumPy, so `jax.jit` stands only where the compiled solve is part of the question.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from objectives import distance, double_well, primitives, rosenbrock

import jaxhybrid as jh


def shrunk(x, t):
    """The minimiser is 1/(1 + t), and the minimum t/(2(1 + t))."""
    return (x - 1) ** 2 / 2 + t * x**2 / 2, {"cube": x**3 + t, "count": jnp.int32(3)}


def solution(t):
    res = jh.minimize(shrunk, 0.0, t, has_aux=True)
    return jnp.stack([res.x, res.fun, res.aux["cube"]])


def closed_form(t):
    return jnp.stack([1 / (1 + t), t / (2 * (1 + t)), (1 + t) ** -3 + t])


fwd, rev = jax.jacfwd, jax.jacrev
TRANSFORMS = {
    "forward": fwd,
    "reverse": rev,
    "forward over forward": lambda f: fwd(fwd(f)),
    "forward over reverse": lambda f: jax.jit(fwd(rev(f))),
    "reverse over forward": lambda f: rev(fwd(f)),
    "reverse over reverse": lambda f: jax.jit(rev(rev(f))),
    "vmap of reverse": lambda f: lambda t: jax.jit(jax.vmap(rev(f)))(t * jnp.arange(1, 4)),
    "reverse of vmap of jit": lambda f: rev(lambda t: jax.vmap(jax.jit(f))(t * jnp.arange(1, 4))),
}


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.tiny_solver
def test_x_fun_and_aux_in_every_mode(transform):
    transform = TRANSFORMS[transform]
    assert_allclose(transform(solution)(1.0), transform(closed_form)(1.0), rtol=1e-8)


def test_closed_over_values_and_pytrees_in_float32():
    def fit(theta):
        def loss(p):
            return jnp.sum(jnp.cosh(p["w"] - theta["a"] ** 2)) + (p["b"] - theta["c"] * jnp.sum(p["w"])) ** 2

        return jh.minimize(loss, {"w": jnp.zeros(2), "b": 0.0}).x["b"]

    with jax.enable_x64(False):
        gradient = jax.jit(jax.grad(fit))({"a": jnp.array([0.5, 1.0]), "c": 2.0})
    assert gradient["a"].dtype == jnp.float32
    assert_allclose(gradient["a"], [2.0, 4.0], rtol=1e-4)
    assert_allclose(gradient["c"], 1.25, rtol=1e-4)


def test_against_finite_differences():
    def solve(tilt):
        return jh.minimize(lambda x: rosenbrock(x) + tilt @ jnp.sin(x), jnp.ones(3)).x

    tilt = jnp.array([0.3, -0.2, 0.5])
    differences = [(solve(tilt + h) - solve(tilt - h)) / 2e-4 for h in 1e-4 * np.eye(3)]
    assert_allclose(rev(solve)(tilt), np.transpose(differences), atol=1e-6)


def test_complex_unknowns():
    def size(c):
        return jnp.abs(jh.minimize(lambda z: jnp.abs(z - c**2) ** 2 + jnp.abs(z) ** 2, 1j).x) ** 2

    assert_allclose(jax.grad(size)(1 + 2j), jax.grad(lambda c: jnp.abs(c**2 / 2) ** 2)(1 + 2j), rtol=1e-8)


def test_the_start_and_the_settings_have_no_derivative():
    def solve(x0, eta):
        return jh.minimize(distance, x0, 2.0, method=jh.as_safeguarded("bfgs-cg", eta=eta)).x

    assert jax.grad(solve, (0, 1))(0.0, 0.1) == (0, 0)


def test_large_problems_form_no_matrix():
    weights = jnp.linspace(1, 100, 20_000)

    def total(t):
        return jnp.sum(jh.minimize(lambda x: jnp.sum(weights * x**2 / 2 - t * x), jnp.zeros_like(weights)).x)

    compiled = jax.jit(jax.grad(total)).lower(1.0).compile()
    assert_allclose(compiled(1.0), jnp.sum(1 / weights), rtol=1e-8)
    assert compiled.memory_analysis().temp_size_in_bytes < 200 * weights.nbytes


@pytest.mark.parametrize("mode", [fwd, rev])
def test_an_unconverged_run_has_nan_derivatives(mode):
    def solve(t):
        res = jh.minimize(lambda x: rosenbrock(x - t), jnp.zeros(2), maxiter=2)
        return jnp.append(res.x, res.fun)

    assert np.isnan(mode(solve)(1.0)).all()


@pytest.mark.parametrize("mode", [fwd, rev])
@pytest.mark.parametrize("n", [3, 300])
def test_a_singular_hessian_gives_the_least_norm_derivative_or_nan_if_there_is_none(n, mode):
    a = np.linspace(1, 3, n)

    def solve(t, tilt):
        """The minima form a plane. At t = 3 there is no tilt along it, and at any other t no minimum."""
        res = jh.minimize(lambda x: (a @ x - t) ** 2 + t**2 + tilt * (t - 3) * x[0], jnp.zeros(n), gtol=1e-8)
        return res.x[:2], res.fun

    derivatives = mode(solve)
    dx, d_fun = derivatives(3.0, 0.0)
    assert_allclose(dx, a[:2] / (a @ a))
    assert_allclose(d_fun, 6)
    dx, d_fun = derivatives(3.0, 1.0)
    assert np.isnan(dx).all() and np.isfinite(d_fun)


@pytest.mark.parametrize("mode", [fwd, rev])
@pytest.mark.parametrize("n", [3, 257])
def test_an_unused_unknown_among_uneven_ones(n, mode):
    weights = np.append(np.logspace(0, -8, n - 1), 0)
    dx = mode(lambda t: jh.minimize(lambda x: weights @ (x - t) ** 2, t, gtol=1e-9).x)(jnp.ones(n))
    assert_allclose(dx, np.diag(weights > 0), atol=1e-8)


@pytest.mark.parametrize("mode", [fwd, rev])
@pytest.mark.parametrize("x64", [False, True])
def test_the_bond_of_three_atoms_which_are_free_to_turn(x64, mode):
    def energy(x, sigma, depth):
        r = jnp.linalg.norm(x - jnp.roll(x, 1, axis=0), axis=1)
        return 4 * depth * jnp.sum((sigma / r) ** 12 - (sigma / r) ** 6)

    def bond(sigma, depth):
        x = jh.minimize(energy, jnp.eye(3) * jnp.array([[0.8, 0.9, 0.85]]) + 0.1, (sigma, depth)).x
        return jnp.linalg.norm(x[0] - x[1])

    with jax.enable_x64(x64):
        assert_allclose(mode(bond, (0, 1))(1.0, 1.0), [2 ** (1 / 6), 0], atol=1e-8 if x64 else 1e-4)


def test_badly_scaled_unknowns_are_not_taken_for_singular():
    units = jnp.array([1e-5, 1e5])

    def solve(t):
        return jh.minimize(lambda x: jnp.sum((units * x - t) ** 2), 2 / units).x

    assert_allclose(fwd(solve)(1.0), 1 / units, rtol=1e-8)


def test_through_the_best_of_a_multistart_with_a_failed_lane():
    def best(t):
        found = jh.multistart(lambda x: double_well(x - t) + t**2, jnp.array([2.0, jnp.nan, -2.0])).best
        return found.x, found.fun

    assert_allclose(rev(best)(0.5), (1, 1), rtol=1e-8)


@pytest.mark.tiny_solver
def test_through_lanes_with_their_own_data():
    def fitted(t):
        return jh.multistart(shrunk, jnp.zeros(3), t, args_axes=0, has_aux=True).runs.x

    t = jnp.array([1.0, 2.0, 3.0])
    assert_allclose(jax.jit(rev(fitted))(t), np.diag(-((1 + t) ** -2)), atol=1e-9)


@pytest.mark.parametrize("mode", [fwd, rev])
def test_a_forward_only_objective_has_derivatives_in_both_modes(mode):
    def fun(x, t):
        cube = lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] * t), (0, jnp.ones(2)))[1]
        return jnp.sum((x - cube) ** 2 + cube), cube

    def solve(t):
        res = jh.minimize(fun, jnp.zeros(2), t, autodiff="forward", has_aux=True, gtol=1e-10)
        return jnp.stack([res.x[0], res.fun, res.aux[1]])

    assert_allclose(mode(solve)(jnp.array([2.0, 1.0])), [[12, 0], [12, 3], [0, 3]])


@pytest.mark.parametrize("mode", [fwd, rev])
@pytest.mark.parametrize("on_host", [False, True])
def test_a_custom_vjp_objective_has_derivatives_in_both_modes(on_host, mode):
    @jax.custom_vjp
    def exp(x):
        return jnp.exp(x)

    def backward(x, c):
        return (jax.pure_callback(lambda x, c: c * np.exp(x), x, x, c, vmap_method="sequential"),)

    exp.defvjp(lambda x: (jnp.exp(x), x), backward if on_host else lambda x, c: (c * jnp.exp(x),))

    def solve(t):
        res = jh.minimize(lambda x: jnp.sum((jnp.exp if on_host else exp)(x) - exp(t) * x), jnp.zeros(2), gtol=1e-10)
        return jnp.append(res.x, res.fun)

    t = np.array([0.5, 1.0])
    assert_allclose(mode(solve)(t), [[1, 0], [0, 1], -t * np.exp(t)])


@pytest.mark.parametrize("mode", [fwd, rev])
def test_the_derivative_of_the_value_needs_no_hessian(mode):
    @jax.jit
    def fun(x, t):
        return (x - t) ** 2 + t**3, jax.pure_callback(lambda x, t: 2 * (x - t), x, x, t)

    def solve(t):
        res = jh.minimize(fun, 0.0, t, value_and_grad=True, gtol=1e-11)
        return res.fun, res.x

    d_fun, dx = mode(solve)(2.0)
    assert_allclose(d_fun, 12)
    assert np.isnan(dx)


def test_a_solve_within_an_objective():
    """The inner minimiser is 1/(1 + t), which is 1/4 at t = 3."""
    res = jh.minimize(lambda t: (solution(t)[0] - 0.25) ** 2, 1.0, gtol=1e-10)
    assert res.success
    assert_allclose(res.x, 3, rtol=1e-6)


@pytest.mark.tiny_solver
def test_who_does_not_differentiate_needs_no_second_derivative():
    def fun(x, t):
        both = jax.ShapeDtypeStruct((2,), x.dtype)
        value, slope = jax.pure_callback(lambda x, t: np.array([(x - t) ** 2, 2 * (x - t)]), both, x, t)
        return value, slope

    solve = jax.jit(lambda t: jh.minimize(fun, 0.0, t, value_and_grad=True).x)
    assert_allclose(solve(3.0), 3)
    assert "custom_linear_solve" not in set(primitives(jax.make_jaxpr(solve)(3.0).jaxpr))
