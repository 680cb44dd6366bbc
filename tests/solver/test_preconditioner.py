"""A preconditioner, and a diagonal as the first H."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxhybrid as jh
from benchmarks.models.ill_conditioned import deblurring, membrane
from jaxhybrid.curvature import Pair
from jaxhybrid.curvature._preconditioned import Preconditioned, Product

N = 200
LAPLACIAN = 2 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1)
INVERSE = np.linalg.inv(LAPLACIAN)
LOAD = np.sin(np.linspace(0, 5, N)) / 1000
SPRINGS = 1e-3 * np.random.default_rng(0).random(N)
HESSIAN = LAPLACIAN + np.diag(SPRINGS)
SOLUTION = np.linalg.solve(HESSIAN, LOAD)


def energy(x, load=LOAD, *_):
    return jnp.sum(jnp.diff(jnp.pad(x, 1)) ** 2) / 2 + SPRINGS @ x**2 / 2 - load @ x


def inverse_laplacian(v, *_):
    return INVERSE @ v


@pytest.mark.parametrize("is_confined", [False, True])
def test_it_is_the_bfgs_update_of_the_scaled_preconditioner(is_confined):
    rng = np.random.default_rng(1)
    P, A = (root @ root.T + np.eye(6) for root in rng.normal(size=(2, 6, 6)))
    model = Preconditioned(3)
    g = rng.normal(size=6)
    H, Hg = model.at(model.init(jnp.zeros(6)), g, Product(P @ g, is_confined))
    steps = rng.normal(size=(5, 6))
    for s in steps:
        H, Hg = model.update(H, Pair(s, A @ s, g + A @ s, g, Hg), Product(P @ (g + A @ s), is_confined))
        g = g + A @ s

    y = A @ s
    matrix = (s @ y) / (y @ P @ y) * P
    if is_confined:
        matrix = (matrix + (s @ y) / (y @ y) * np.eye(6)) / 2
    for s in steps[-3:]:
        y = A @ s
        V = np.eye(6) - np.outer(s, y) / (s @ y)
        matrix = V @ matrix @ V.T + np.outer(s, s) / (s @ y)
    assert_allclose(Hg, matrix @ g)


@pytest.mark.parametrize(("dtype", "error"), [("float64", 1e-8), ("float32", 1e-3)])
def test_it_saves_most_evaluations_whatever_its_scale(dtype, error):
    with jax.enable_x64(dtype == "float64"):
        plain = jh.minimize(energy, np.zeros(N), memory=10)
        for scale in (1e-8, 1, 1e8):
            res = jh.minimize(energy, np.zeros(N), preconditioner=lambda v, scale=scale: scale * (INVERSE @ v))
            assert res.success and res.nfev < plain.nfev / 5
            assert_allclose(res.x, SOLUTION, atol=error * abs(SOLUTION).max())


def test_with_active_bounds_it_gives_the_answer_of_scipy():
    root = np.linalg.cholesky(HESSIAN).T
    expected = scipy.optimize.lsq_linear(root, np.linalg.solve(root.T, LOAD), (-0.1, 0.2), "bvls", tol=1e-14).x
    res = jh.minimize(energy, np.zeros(N), lower=-0.1, upper=0.2, preconditioner=inverse_laplacian)
    assert res.success and np.sum(res.x == 0.2) > 5
    assert_allclose(res.x, expected, atol=1e-8)


@pytest.mark.parametrize("problem", [membrane(32), deblurring(32)], ids=["few are held", "most are held"])
def test_with_active_bounds_it_still_saves_evaluations(problem):
    plain, res = (
        jh.minimize(problem.fun, problem.x0, problem.args, memory=10, preconditioner=apply, **problem.bounds)
        for apply in (None, problem.preconditioner)
    )
    assert res.success and res.nfev < plain.nfev / 1.5
    assert_allclose(res.fun, plain.fun, rtol=1e-9)


def test_in_a_batch_it_gets_the_data_of_each_lane_and_the_solutions_have_derivatives():
    def solutions(loads, signs):
        return jh.multistart(
            energy,
            np.zeros((1, N)),
            (loads, signs),
            args_axes=0,
            preconditioner=lambda v, load, sign: sign * (INVERSE @ v),
            schedule="vmap",
        ).runs

    loads = np.stack([LOAD, LOAD, 2 * LOAD])
    runs, tangents = jax.jvp(lambda loads: solutions(loads, np.array([1.0, -1, 3])), (loads,), (loads,))
    assert runs.status.tolist() == [0, jh.Status.INVALID_PRECONDITIONER, 0] and runs.nfev.max() < 40
    assert_allclose([runs.x[::2], tangents.x[::2]], [[SOLUTION, 2 * SOLUTION]] * 2, atol=1e-8)


def test_it_serves_the_derivative_of_a_large_solution_too():
    problem = membrane(20)
    stiffness, load = problem.args

    def height(factor, apply):
        return jnp.sum(jh.minimize(problem.fun, problem.x0, (stiffness, factor * load), preconditioner=apply).x)

    by_differences = (height(1.0001, None) - height(0.9999, None)) / 0.0002
    assert_allclose(jax.grad(height)(1.0, problem.preconditioner), by_differences, rtol=1e-5)


def test_it_gets_a_pytree_like_x_with_zeros_for_what_is_fixed():
    def apply(v):
        assert v["name"] is None
        return {"x": INVERSE @ v["x"] + v["factor"], "factor": v["factor"], "name": None}

    x0 = {"x": np.zeros(N), "factor": 2.0, "name": "beam"}
    res = jh.minimize(lambda p: energy(p["x"], p["factor"] * LOAD), x0, preconditioner=apply, fixed={"factor": True})
    assert res.nfev < 40
    assert_allclose(res.x["x"], 2 * SOLUTION, atol=1e-8)


def test_a_changed_preconditioner_is_noticed():
    matrix = np.eye(N)

    def evaluations():
        return jh.minimize(energy, np.zeros(N), preconditioner=lambda v: matrix @ v, gtol=1e-9).nfev

    plain = evaluations()
    matrix = INVERSE
    assert evaluations() < plain / 5


def test_a_run_goes_on_from_its_state_or_its_h():
    options = {"preconditioner": inverse_laplacian}
    whole = jh.minimize(energy, np.zeros(N), **options)
    state = jh.step(energy, jh.init(energy, np.zeros(N), **options), iterations=3, **options)
    assert jh.minimize(energy, pickle.loads(pickle.dumps(state)), **options).nfev == whole.nfev

    again = jh.minimize(energy, whole.x, (1.1 * LOAD,), hess_inv0=whole.hess_inv, **options)
    assert again.success and again.nit < whole.nit
    with pytest.raises(ValueError, match="made with a `preconditioner`"):
        jh.minimize(energy, state)


@pytest.mark.parametrize(
    "apply",
    [lambda v: -v, lambda v: 0 * v, lambda v: v / 0, lambda v: (INVERSE - 0.5 * np.eye(N)) @ v],
    ids=["negative", "zero", "infinite", "indefinite"],
)
def test_one_that_is_not_positive_definite_is_told_so(apply):
    res = jh.minimize(energy, np.cos(np.arange(N)), preconditioner=apply)
    assert not res.success and "not positive definite" in res.message and np.isfinite(res.x).all()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_singular_one_gives_no_false_success(dtype):
    values, vectors = np.linalg.eigh(HESSIAN)
    without_softest = (vectors[:, 1:] / values[1:]) @ vectors[:, 1:].T
    with jax.enable_x64(dtype == "float64"):
        res = jh.minimize(energy, np.zeros(N), preconditioner=lambda v: without_softest @ v)
    assert not res.success or res.fun == pytest.approx(-LOAD @ SOLUTION / 2, rel=1e-4)


def test_a_few_steps_of_an_inner_solver_serve_too():
    def apply(v):
        return jax.scipy.sparse.linalg.cg(lambda u: LAPLACIAN @ u, v, maxiter=30)[0]

    res = jh.minimize(energy, np.zeros(N), preconditioner=apply)
    assert res.success
    assert_allclose(res.x, SOLUTION, atol=1e-6)


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"preconditioner": INVERSE}, TypeError, "must be a function"),
        ({"preconditioner": lambda v: v[1:]}, ValueError, "must return a pytree like x"),
        ({"preconditioner": lambda v: (v, v)}, ValueError, "must return a pytree like x"),
        ({"preconditioner": inverse_laplacian, "memory": "dense"}, ValueError, "first H of limited memory"),
        ({"preconditioner": inverse_laplacian, "method": "cg"}, ValueError, "first H of limited memory"),
        ({"preconditioner": inverse_laplacian, "hess_inv0": 2.0}, ValueError, "Beside a `preconditioner`"),
        ({"hess_inv0": np.zeros(N)}, ValueError, "positive definite"),
        ({"hess_inv0": np.ones(N + 1)}, ValueError, "a diagonal like x"),
        ({"hess_inv0": np.ones(N), "method": "cg"}, ValueError, "needs a quasi-Newton method"),
    ],
)
def test_a_mistake_is_named(keywords, error, words):
    with pytest.raises(error, match=words):
        jh.minimize(energy, np.zeros(N), **keywords)


@pytest.mark.parametrize(
    ("n", "options"), [(5, {}), (100, {}), (1000, {}), (1000, {"method": "l-bfgs"}), (600, {"memory": "dense"})]
)
def test_a_diagonal_like_x_is_the_first_h_and_is_kept(n, options):
    curvatures = np.random.default_rng(0).permutation(np.geomspace(1e-4, 1e4, n))

    def fun(p):
        return curvatures @ jnp.cosh(p["a"] - 1) + 1e6 * (p["b"] - 1) ** 2

    x0 = {"a": np.linspace(0, 0.9, n), "b": 0.0}
    res = jh.minimize(fun, x0, hess_inv0={"a": 1 / curvatures, "b": 5e-7}, gtol=1e-8, **options)
    assert res.success and res.nfev < 20
    with pytest.raises(ValueError, match=r"`hess_inv0\['b'\]` is missing"):
        jh.minimize(fun, x0, hess_inv0={"a": 1 / curvatures})
