"""`covariance` against closed forms and statsmodels, in float32 unless a test says otherwise."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import jaxhybrid as jh
from jaxhybrid._formats import records

NAN, INF = np.nan, np.inf
A = np.array([[4.0, 1.0, 0.5], [1.0, 3.0, -1.0], [0.5, -1.0, 2.0]])


@pytest.fixture(autouse=True)
def _in_float32():
    with jax.enable_x64(False):
        yield


def ended_at(x, status=jh.Status.CONVERGED, **fields):
    """A Result for a known solution, which spares compiling a solve."""
    status = np.asarray(status, np.int32)
    return dataclasses.replace(jh.Result(x, None, None, None, None, status == 0, status, 0, 0, None), **fields)


def quadratic(x, A):
    return x @ A @ x / 2


def squares(w, design, y):
    return jnp.sum((design @ w - y) ** 2)


def logistic(w, design, y):
    z = design @ w
    return jnp.sum(jnp.logaddexp(0, z) - y * z)


def deviations(hessian):
    return np.sqrt(np.diag(np.linalg.inv(hessian)))


@pytest.fixture(scope="module")
def classes():
    """Three data sets with an intercept, a group and an income in dollars: ordinary; separated in the group; and
    separated outside it, which takes the intercept along."""
    rng = np.random.default_rng(0)
    group, income = np.arange(200) < 20, rng.uniform(2e4, 9e4, 200)
    y = rng.random(200) < 1 / (1 + np.exp(2 - income / 3e4))
    designs = np.stack([np.column_stack([np.ones(200), column, income]) for column in (group, group, ~group)])
    args = designs, 1.0 * np.stack([y, y | group, y | group])
    with jax.enable_x64(False):
        return jh.multistart(logistic, np.zeros((1, 3)), args, args_axes=0).runs, args


def test_a_logistic_regression_agrees_with_statsmodels(classes):
    runs, (designs, ys) = classes
    cov, fit = jh.covariance(logistic, runs, (designs, ys), args_axes=0), sm.Logit(ys[0], designs[0]).fit(disp=0)
    assert cov.matrix.dtype == cov.stderr.dtype == np.float32
    assert_allclose(cov.matrix[0], fit.cov_params(), rtol=1e-3)
    assert_allclose(cov.stderr[0], fit.bse, rtol=1e-4)


@pytest.mark.parametrize("flagged", [True, False])
def test_an_asymptote_spoils_only_its_own_unknowns(classes, flagged):
    runs, (designs, ys) = classes
    runs = dataclasses.replace(runs, asymptote=np.array([False, flagged, flagged]))
    stderr = jh.covariance(logistic, runs, (designs, ys), args_axes=0).stderr
    intercept, slope = sm.Logit(ys[1, 20:], designs[1, 20:, ::2]).fit(disp=0).bse
    assert_allclose(stderr[1:], [[intercept, INF, slope], [INF, INF, slope]], rtol=2e-3)


def test_an_asymptote_that_only_the_solver_has_seen():
    """The last unknown sits in a dip so shallow that Newton's step finds nothing wrong with it."""

    def fun(x):
        return 100 + quadratic(x[:2], A[:2, :2]) + 1e-3 * (jnp.exp(x[2]) - 1) ** 2

    plain, flagged = (jh.covariance(fun, ended_at(np.zeros(3), asymptote=seen)).stderr for seen in (False, True))
    assert_allclose(plain, [*deviations(A[:2, :2]), 500**0.5], rtol=1e-5)
    assert_allclose(flagged, [*deviations(A[:2, :2]), INF], rtol=1e-5)


@pytest.mark.parametrize(("x64", "rtol"), [(False, 3e-3), (True, 1e-9)])
def test_longleys_collinear_regression_agrees_with_statsmodels(x64, rtol):
    """Its Hessian has a condition number of 2e9 even in the best units, far beyond 1/ε of float32."""
    data = sm.datasets.longley.load_pandas()
    design, y = sm.add_constant(data.exog.values), data.endog.values
    fit = sm.OLS(y, design).fit()
    with jax.enable_x64(x64):
        stderr = np.asarray(jh.covariance(squares, ended_at(fit.params), (design, y)).stderr)
    assert_allclose(stderr * np.sqrt(2 * fit.ssr / fit.df_resid), fit.bse, rtol=rtol)


def test_redundant_and_unused_columns_spoil_no_other():
    rng = np.random.default_rng(0)
    groups, year, tiny = np.eye(2)[np.arange(60) % 2], rng.uniform(1990, 2020, 60), 1e-9 * rng.normal(size=60)
    design, y = np.column_stack([np.ones(60), groups, np.zeros(60), year, tiny]), rng.normal(size=60)
    cov = jh.covariance(squares, ended_at(np.linalg.lstsq(design, y, rcond=1e-15)[0]), (design, y))
    reduced = design[:, [1, 2, 4, 5]]
    expected = np.where(np.eye(6), INF, NAN)
    expected[4:, 4:] = np.linalg.inv(2 * reduced.T @ reduced)[2:, 2:]
    errors = np.append(np.ones(4), np.sqrt(np.diag(expected)[4:]))
    assert_allclose(cov.matrix / np.outer(errors, errors), expected / np.outer(errors, errors), rtol=2e-3, atol=2e-4)
    assert_allclose(cov.stderr, np.sqrt(np.diag(expected)), rtol=1e-3)


def test_a_curved_symmetry_is_found_however_near_the_run_came():
    """Only the product of two unknowns matters. Off the valley's floor, the Hessian is regular."""
    t = np.linspace(0, 100, 30)
    y = 3 * t + 20 + np.random.default_rng(0).normal(size=30)
    slope, offset = np.polyfit(t, y, 1)
    misses = np.array([0, *np.geomspace(1e-7, 1e-3, 20), *-np.geomspace(1e-7, 1e-3, 20)])
    x = np.column_stack([1e3 * (1 + misses), np.full(41, slope / 1e3), np.full(41, offset)])
    cov = jh.covariance(lambda p: jnp.sum((p[0] * p[1] * t + p[2] - y) ** 2), ended_at(x, np.zeros(41)))
    design = np.vander(t, 2)
    assert_allclose(cov.stderr, np.tile([INF, INF, deviations(2 * design.T @ design)[1]], (41, 1)), rtol=5e-3)


def test_a_saddle_gives_no_finite_error_along_its_descent():
    stderr = jh.covariance(quadratic, ended_at(np.zeros(3)), np.diag([4.0, -1.0, 1.0])).stderr
    assert_allclose(stderr, [0.5, INF, 1], rtol=1e-6)


def test_an_unknown_on_a_bound_is_held_fixed_even_if_its_curvature_is_infinite():
    def fun(x):
        return quadratic(x, A) + x[1] + x[1] ** 1.5

    active = np.array([[False, True, False], [True, True, False], [True, True, True]])
    cov = jh.covariance(fun, ended_at(np.zeros((3, 3)), np.zeros(3), _active=active))
    expected = np.full((3, 3, 3), NAN)
    expected[0, ::2, ::2], expected[1, 2, 2] = np.linalg.inv(A[::2, ::2]), 1 / A[2, 2]
    assert_allclose(cov.matrix, expected, rtol=1e-5)
    assert_allclose(cov.stderr, np.sqrt(np.diagonal(expected, axis1=1, axis2=2)), rtol=1e-5)


@pytest.mark.parametrize("how", ["runs", "jit of vmap"])
def test_a_failed_run_is_nan_and_harms_no_other(how):
    statuses = [jh.Status.CONVERGED, jh.Status.MAXITER, jh.Status.NONFINITE_X, jh.Status.PRECISION]
    runs = ended_at(np.outer([0, 0, NAN, 0], np.ones(3)), statuses, asymptote=np.zeros(4, bool))
    matrices = np.stack([A, A, A, 4 * A], axis=-1)
    if how == "runs":
        cov = jh.covariance(quadratic, runs, matrices, args_axes=-1)
    else:
        runs = dataclasses.replace(runs, nit=None, nfev=None, _at_floor=None)
        cov = jax.jit(jax.vmap(lambda res, A: jh.covariance(quadratic, res, A), (0, -1)))(runs, matrices)
    assert_allclose(cov.stderr, np.outer([1, NAN, NAN, 0.5], deviations(A)), rtol=1e-5)
    assert np.isnan(cov.matrix[1:3]).all()


def test_runs_may_be_sharded():
    mesh = jax.make_mesh((1,), ("runs",), (jax.sharding.AxisType.Explicit,))
    x, matrices = jax.device_put((np.zeros((2, 3)), np.stack([A, 4 * A])), jax.NamedSharding(mesh, jax.P("runs")))
    stderr = jh.covariance(quadratic, ended_at(x, [0, 0]), matrices, args_axes=0).stderr
    assert_allclose(stderr, np.outer([1, 0.5], deviations(A)), rtol=1e-5)


def test_stderr_is_a_pytree_like_x():
    def fun(p):
        a, b = p["pair"]
        return p["link"](a**2 / 2 + 2 * b**2 + jnp.sum(8 * p["z"].real ** 2 + 32 * p["z"].imag ** 2))

    x = {"link": jnp.expm1, "pair": (jnp.zeros(()), jnp.zeros(())), "z": jnp.zeros((1, 1), jnp.complex64)}
    cov = jax.jit(lambda cov: cov)(jh.covariance(fun, ended_at(x)))
    assert_allclose(cov.propagate(lambda p: p["link"](p["pair"][1])), [0, 0.5])
    cov = pickle.loads(pickle.dumps(cov))
    assert cov.stderr["link"] is None
    jax.tree.map(assert_allclose, cov.stderr, {"link": None, "pair": (1, 0.5), "z": np.array([[0.25 + 0.125j]])})
    assert_array_equal(cov.matrix, np.diag([1, 1 / 4, 1 / 16, 1 / 64]))


def looping(x):
    return jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] + quadratic(x, A) / 2), (0, 0.0))[1]


@jax.custom_vjp
def times_a(x):
    return A @ x


times_a.defvjp(lambda x: (A @ x, None), lambda _, c: (A @ c,))


@pytest.mark.parametrize(
    ("fun", "options"),
    [
        (lambda x: (quadratic(x, A), {"x": x}), {"has_aux": True}),
        (lambda x: (quadratic(x, A), times_a(x)), {"value_and_grad": True}),
        (looping, {"autodiff": "forward"}),
    ],
)
def test_each_convention_of_fun(fun, options):
    assert_allclose(jh.covariance(fun, ended_at(np.zeros(3)), **options).matrix, np.linalg.inv(A), rtol=1e-5)


def test_the_errors_have_derivatives_even_beside_an_undetermined_one():
    def fun(x, weight):
        return weight * jnp.sum(x[:2] ** 2) / 2

    slope = jax.grad(lambda weight: jh.covariance(fun, ended_at(np.zeros(3)), weight).stderr[0])(4.0)
    assert_allclose(slope, -1 / 16, rtol=1e-5)


def on_the_host(x):
    return jnp.sum(x**2), jax.pure_callback(lambda x: 2 * x, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


ONE, TWO = ended_at(np.zeros(3)), ended_at(np.zeros((2, 3)), [0, 0])


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: jh.covariance(quadratic, np.zeros(3), A), TypeError, "`res` must be a Result"),
        (lambda: jh.covariance(quadratic, jh.MultiResult(ONE, TWO), A), TypeError, "`best` or its `runs`"),
        (lambda: jh.covariance(quadratic, ONE, A, args_axes=0), ValueError, "single run"),
        (lambda: jh.covariance(quadratic, TWO, A, args_axes=0), ValueError, "there are 2 runs"),
        (lambda: jh.covariance(quadratic, ended_at(np.zeros((1, 1, 3)), [[0]]), A), ValueError, "vmap"),
        (lambda: jh.covariance(on_the_host, ONE, value_and_grad=True), TypeError, "second derivatives"),
        (lambda: jh.covariance(jnp.sum, ended_at(np.zeros(10**6))), ValueError, "1,000,000 unknowns"),
    ],
)
def test_a_mistaken_call_names_its_cause(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_it_prints_a_table_also_after_jit_or_a_file():
    def nll(p, shift):
        return jnp.sum((p["slopes"] - shift) ** 2) / 8 + 50 * (p["level"] - 1.5) ** 2

    x0, shifts = {"level": np.zeros(()), "slopes": np.zeros(2), "unused": np.ones(())}, np.array([2.0, 3, 7])
    cov = jh.covariance(nll, jh.minimize(nll, x0, 3.0), 3.0)
    rows = [["level", "1.5", "0.1"], ["slopes[0]", "3", "2"], ["slopes[1]", "3", "2"], ["unused", "1", "inf"]]
    assert [line.split() for line in str(cov).splitlines()] == [["estimate", "std.", "error"], *rows]
    assert str(jax.jit(lambda cov: cov)(cov)) == str(pickle.loads(pickle.dumps(cov))) == str(cov)
    in_format_3 = records.load("Covariance", 3, {"matrix": cov.matrix, "stderr": cov.stderr})
    assert [line.split() for line in str(in_format_3).splitlines()[1:]] == [row[::2] for row in rows]

    runs = jh.multistart(nll, jax.tree.map(lambda leaf: leaf[None], x0), shifts, args_axes=0).runs
    assert [line.split() for line in str(jh.covariance(nll, runs, shifts, args_axes=0)).splitlines()[2:]] == rows
