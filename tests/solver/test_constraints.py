"""General constraints. Most cases run on NumPy, by both solvers: a `memory` asks for the augmented Lagrangian."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxhybrid as jh
from jaxhybrid._arrays import on_numpy
from jaxhybrid._solver.constrained.sqp.quadratic import Programme, solved

SOLVERS = {"sqp": {}, "augmented": {"memory": "dense"}}


@pytest.fixture(params=SOLVERS)
def options(request):
    return SOLVERS[request.param]


@pytest.fixture(params=["float64", "float32"])
def solve(request, options):
    def solve(fun, x0, **more):
        with jax.enable_x64(request.param == "float64"):
            return jax.device_get(jh.minimize(fun, np.array(x0, float), jit=False, **options, **more))

    solve.tolerance = 1e-6 if request.param == "float64" else 2e-3
    return solve


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def in_disc(x):
    return 1 - x @ x


@pytest.mark.parametrize("seed", range(30))
def test_the_quadratic_programme_meets_its_conditions(seed):
    """They are necessary and sufficient, since it is convex. Some rows are copies, and some cannot be met."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 7), rng.integers(2, 12)
    A = rng.normal(size=(m, n))
    A[-1] = 3 * A[0]
    least = rng.normal(size=m) - 1
    most = least + rng.choice([0, 1, np.inf], m)
    g, prices = 3 * rng.normal(size=n), rng.uniform(0.5, 20, m)
    with on_numpy():
        z, multipliers, is_given_up = solved(Programme(g, A, least, most, prices, np.full(m, 1e-14)))
    assert_allclose(z, A.T @ multipliers - g, atol=1e-9)
    below, above = least - A @ z, A @ z - most
    assert_allclose(multipliers[below > 1e-9], prices[below > 1e-9])
    assert_allclose(multipliers[above > 1e-9], -prices[above > 1e-9])
    assert np.all(multipliers[below < -1e-9] <= 0) and np.all(multipliers[above < -1e-9] >= 0)
    assert np.all(is_given_up[np.maximum(below, above) > 1e-9]) and np.all(abs(multipliers) <= prices + 1e-9)


def test_two_discs_that_do_not_meet(solve):
    def discs(x):
        return {"left": in_disc(x), "right": in_disc(x - np.array([3, 0]))}

    res = solve(lambda x: x[1], [0.3, 2], nonnegative=discs)
    assert res.status == jh.Status.INFEASIBLE and "local" in res.message and "`nonnegative['" in res.message
    assert 0.99 < res.x[0] < 2.01 and abs(res.x[1]) < 0.05
    assert_allclose(res.violation, -min(discs(res.x).values()), rtol=1e-5)


def test_a_contradiction(solve):
    res = solve(lambda x: x**2, 3.0, nonnegative=lambda x: (x - 1, -x))
    assert res.status == jh.Status.INFEASIBLE and -0.01 < res.x < 1.01
    against_a_bound = solve(lambda x: x @ x, [-3, 1], zero=lambda x: x - 1, upper=[0, None])
    assert against_a_bound.status == jh.Status.INFEASIBLE and "`zero[0]`" in against_a_bound.message
    assert_allclose(against_a_bound.x, [0, 1], atol=2e-3)


@pytest.mark.parametrize("start", [(0, 0), (2023, 2020)])
def test_a_contradiction_that_is_small_beside_x(solve, start):
    res = solve(lambda x: jnp.sum((x - 2021) ** 2), start, nonnegative=lambda x: (x[0] - x[1] - 0.3, x[1] - x[0]))
    assert res.status == jh.Status.INFEASIBLE and 0.14 < res.violation < 0.31


def test_a_limit_may_be_infinite(solve):
    res = solve(lambda x: jnp.sum((x - 2) ** 2), [0, 0], nonnegative=lambda x: np.array([1, np.inf]) - x)
    assert res.success
    assert_allclose([res.x, res.multipliers["nonnegative"]], [[1, 2], [2, 0]], atol=solve.tolerance)


def test_a_solution_where_all_unknowns_are_zero(solve):
    res = solve(lambda x: jnp.sum((x + 1) ** 2), np.ones(20), nonnegative=lambda x: x)
    assert res.success
    assert_allclose(res.x, 0, atol=solve.tolerance / 20)


def test_steering_from_rest(solve):
    """Its first constraint says that a position is zero, so no size of an unknown tells how well that must hold."""
    steps = 30

    def dynamics(x):
        positions = jnp.append(0, x[0])
        speeds = jnp.append(0, x[1])
        ends = positions[-1] - 1, speeds[-1]
        return jnp.diff(positions) - speeds[:-1] / steps, jnp.diff(speeds) - x[2] / steps, ends

    res = solve(lambda x: jnp.mean(x[2] ** 2), np.zeros((3, steps)), zero=dynamics)
    effects = np.stack([np.arange(steps)[::-1] / steps**2, np.full(steps, 1 / steps)])
    forces = np.linalg.pinv(effects) @ [1, 0]
    assert res.success and res.violation < solve.tolerance / 100
    assert_allclose(res.fun, np.mean(forces**2), rtol=solve.tolerance / 10)


ROWS = np.array([0.2, 0.3, 0.5])
COLUMNS = np.array([0.1, 0.2, 0.3, 0.4])


@pytest.mark.parametrize("copies", [1, 2])
def test_redundant_margins(solve, copies):
    def margins(p):
        return [(p.sum(axis=1) - ROWS, p.sum(axis=0) - COLUMNS)] * copies

    res = solve(lambda p: jnp.sum(p * jnp.log(p)), np.full((3, 4), 1 / 12), zero=margins, lower=1e-9)
    assert res.success
    assert_allclose(res.x, np.outer(ROWS, COLUMNS), atol=solve.tolerance / 5)


@pytest.mark.parametrize("error", [0, 0.1])
def test_three_distances_in_the_plane(solve, error):
    anchors = np.array([[0, 0], [4, 0], [0, 3]])
    distances = np.linalg.norm(anchors - [1, 2], axis=1) + np.array([0, 0, error])
    res = solve(jnp.sum, [2, 1], zero=lambda x: jnp.linalg.norm(anchors - x[None], axis=1) - distances)
    assert res.status == (jh.Status.INFEASIBLE if error else jh.Status.CONVERGED)
    assert_allclose(res.x, [1, 2], atol=3 * error + solve.tolerance)


RISKS = 1e-3 * (np.diag([1.0, 2, 3, 4]) + 0.3)


@pytest.mark.parametrize("unit", [1, 1e-4, 1e10])
def test_a_portfolio_in_any_units(solve, unit):
    res = solve(lambda w: w @ (unit * RISKS) @ w, np.full(4, 0.25), zero=lambda w: w.sum() - 1, lower=0)
    weights = np.linalg.solve(RISKS, np.ones(4))
    assert res.success
    assert_allclose(res.x, weights / weights.sum(), atol=solve.tolerance)
    assert_allclose(res.multipliers["zero"], 2 * unit / weights.sum(), rtol=5 * solve.tolerance)
    assert res.multipliers["nonnegative"] is None


@pytest.mark.parametrize(("of_c", "of_x"), [(1e10, 1), (1, 1), (1e-10, 1), (1, 1e-6), (1, 1e6)])
@pytest.mark.parametrize("start", [(0, 0), (-1.2, 1)])
def test_rosenbrock_in_a_disc_in_any_units(solve, of_c, of_x, start):
    res = solve(
        lambda x: rosenbrock(x / of_x), np.multiply(start, of_x), nonnegative=lambda x: of_c * in_disc(x / of_x)
    )
    assert res.success
    assert_allclose(res.x / of_x, [0.786415, 0.617698], atol=solve.tolerance)


def test_a_distant_start_costs_no_accuracy(solve):
    res = solve(jnp.sum, [1e4, 3e4], zero=in_disc)
    assert res.success and res.violation < solve.tolerance / 20
    assert_allclose(res.x, -(0.5**0.5), atol=solve.tolerance / 10)


def test_a_constraint_may_be_a_constant(options):
    statuses = [jh.minimize(rosenbrock, [0.0, 0], nonnegative=lambda x, c=c: c, **options).status for c in (1.0, -1)]
    assert statuses == [jh.Status.CONVERGED, jh.Status.INFEASIBLE]


def test_a_symmetric_start_does_not_end_on_a_saddle(solve):
    res = solve(lambda x: -x @ x, [2, 2], nonnegative=lambda x: 10 - x.sum(), lower=0)
    assert res.success
    assert_allclose(res.fun, -100, rtol=solve.tolerance)


EIGEN = np.array([[2.0, 1, 0], [1, 2, 0], [0, 0, 4]])  # its least eigenvalue, 1, belongs to (1, −1, 0)
SADDLES = {
    "in other units": (
        lambda x: -(x[0] ** 2) - (x[1] / 3) ** 2,
        [2, 6],
        {"nonnegative": lambda x: 10 - x[0] - x[1] / 3, "lower": 0},
        -100,
    ),
    "across the lowest eigenvector": (lambda x: x @ EIGEN @ x, [1, 1, 0.5], {"zero": in_disc}, 1),
    "the hard case of a trust region": (
        lambda x: x @ (EIGEN - 2 * np.eye(3)) @ x + x[2],
        [0.2, 0.2, 0.1],
        {"nonnegative": in_disc},
        -13 / 12,
    ),
    "on a bound": (
        lambda x: (x[0] - 1) ** 2 - x[1] ** 2,
        [0.5, 0],
        {"nonnegative": lambda x: 2 - x[1], "lower": 0},
        -4,
    ),
    "on an inequality": (lambda x: (x[0] - 1) ** 2 - x[1] ** 2, [0.5, 0], {"nonnegative": lambda x: (x, 2 - x)}, -4),
}


@pytest.mark.parametrize("name", SADDLES)
def test_a_start_that_leads_to_a_saddle(solve, name):
    fun, start, limits, least = SADDLES[name]
    res = solve(fun, start, **limits)
    assert res.success
    assert_allclose(res.fun, least, rtol=solve.tolerance)


def test_a_start_where_the_constraint_is_flat(solve):
    res = solve(lambda x: x @ (np.array([3, 1, 2]) * x), [0, 0, 0], zero=in_disc)
    assert res.success
    assert_allclose(abs(res.x), [0, 1, 0], atol=solve.tolerance**0.5)


def test_a_start_on_an_inflection(solve):
    res = solve(lambda x: x[0] ** 3 + x[1] ** 2, [0, 0.5], nonnegative=in_disc)
    assert res.success
    assert_allclose(res.fun, -1, rtol=solve.tolerance)


def hs71(x):
    return x[0] * x[3] * jnp.sum(x[:3]) + x[2]


HS71 = {"zero": lambda x: {"ball": x @ x - 40}, "nonnegative": lambda x: jnp.prod(x) - 25, "lower": 1, "upper": 5}
START = np.array([1.0, 5, 5, 1])


def test_hock_and_schittkowski_71(solve):
    res = solve(hs71, START, **HS71)
    assert res.success and res.violation < solve.tolerance and res.x[0] == 1
    assert_allclose(res.fun, 17.014017, rtol=solve.tolerance / 10)
    assert_allclose(jax.tree.leaves(res.multipliers), [0.55229366, -0.16146857], atol=solve.tolerance)
    assert "2 of 2 constraints" in str(res) and "zero['ball']: -0.161" in str(res)


def test_a_constraint_that_is_not_active_costs_nothing(solve):
    res = solve(rosenbrock, [-1.2, 1], nonnegative=lambda x: 9 - x @ x)
    assert res.success and res.multipliers["nonnegative"] == 0 == res.violation
    assert_allclose(res.x, 1, atol=solve.tolerance)


@pytest.mark.parametrize(
    ("fun", "constraint", "status"),
    [
        (lambda x: -x[0], lambda x: x[0] - x[1], jh.Status.UNBOUNDED),
        (jnp.sum, lambda x: jnp.log(-x), jh.Status.NONFINITE_VALUE),
        (jnp.sum, lambda x: jnp.sqrt(x - 1) - 1, jh.Status.NONFINITE_GRADIENT),
    ],
)
def test_a_failure_is_a_status(options, fun, constraint, status):
    assert jh.minimize(fun, [1.0, 2], zero=constraint, **options).status == status


def test_each_tolerance_and_budget_keeps_its_meaning(options):
    def run(**more):
        return jh.minimize(rosenbrock, [-1.2, 1.0], nonnegative=in_disc, jit=False, **options, **more)

    endings = {"maxiter": 2, "maxfev": 2, "max_time": 0, "callback": lambda at: True}
    statuses = [run(**{name: value}).status for name, value in endings.items()]
    assert statuses == [jh.Status[name] for name in ("MAXITER", "MAXFEV", "MAXTIME", "STOPPED")]
    seen = []
    whole = run(callback=lambda at: seen.append(at.fun), history=True)
    assert len(seen) == whole.nit
    assert_array_equal(whole.history.fun[1:], seen)
    loose = run(rtol=1e-3)
    assert loose.success and loose.nfev <= whole.nfev and abs(loose.fun / whole.fun - 1) < 1e-3
    res = run(gtol=1e-3)
    assert res.success and np.linalg.norm(res.jac + 2 * res.multipliers["nonnegative"] * res.x) <= 1e-3


def test_a_state_is_stored_and_stepped(options):
    options = {**HS71, **options, "jit": False}
    whole = jh.minimize(hs71, START, **options)
    state = jh.init(hs71, START, **options)
    for count in range(1, 4):
        state = jh.step(hs71, pickle.loads(pickle.dumps(state)), **options)
        assert state.nit == count
    res = pickle.loads(pickle.dumps(jh.minimize(hs71, state, **options)))
    assert res.success and res.nfev == whole.nfev
    assert_array_equal(res.x, whole.x)
    with pytest.raises(ValueError, match="another solver"):
        jh.step(hs71, state)


def test_pytrees_args_aux_and_fixed_unknowns(options):
    def fun(p, target):
        return jnp.sum(abs(p["z"] - target) ** 2) + p["a"] ** 2, p["a"]

    def on_circle(p, target):
        return abs(p["z"]) - p["radius"]

    start = {"z": np.array([1j, 1]), "a": 1.0, "radius": 2.0}
    target = np.array([3 + 4j, 0.1j])
    res = jh.minimize(fun, start, (target,), zero=on_circle, fixed={"radius": True}, has_aux=True, **options)
    assert res.success and res.aux == res.x["a"]
    assert_allclose(res.x["z"], [1.2 + 1.6j, 2j], atol=1e-6)


@pytest.mark.parametrize(
    ("solver", "schedule"),
    [("sqp", None), ("sqp", "sequential"), ("sqp", "wide"), pytest.param("augmented", "pool", marks=pytest.mark.slow)],
)
def test_in_a_batch_a_feasible_run_beats_a_lower_one(solver, schedule):
    radii = np.array([-1.0, 1, -0.1, 2, np.nan])
    many = jh.multistart(
        lambda x, r: jnp.sum(x) + 10 * r,
        np.array([[0.5, 0.1]]),
        (radii,),
        args_axes=0,
        nonnegative=lambda x, r: r - x @ x,
        schedule=schedule,
        **SOLVERS[solver],
    )
    assert many.runs.status.tolist() == [16, 0, 16, 0, jh.Status.NONFINITE_VALUE]
    assert_allclose(many.best.x, -(0.5**0.5), atol=1e-6)
    assert_allclose(many.runs.multipliers["nonnegative"][3], 0.5, rtol=1e-6)
    assert [basin.lanes.tolist() for basin in many.minima()] == [[1], [3]]
    assert "2 runs are feasible" in str(many) and "`nonnegative`" in many.runs.message[0]


@pytest.mark.slow
def test_many_unknowns_need_no_jacobian():
    target = np.random.default_rng(0).normal(size=(5000, 2)) + 1

    def nearest(target):
        def on_circles(x, _):
            return jnp.sum(x**2, axis=1) - 1

        return jh.minimize(lambda x, target: jnp.sum((x - target) ** 2), jnp.ones_like(target), target, zero=on_circles)

    def exact(target):
        return target / jnp.linalg.norm(target, axis=1, keepdims=True)

    program = jax.jit(nearest).lower(target).compile()
    res = program(target)
    assert res.success and program.memory_analysis().temp_size_in_bytes < 1000 * target.nbytes
    assert_allclose(res.x, exact(target), atol=1e-5)
    slopes = [
        jax.grad(lambda t, solve=solve: solve(t)[:, 0].sum())(target) for solve in (lambda t: nearest(t).x, exact)
    ]
    assert_allclose(*slopes, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_an_isotonic_regression_in_float32_through_zero(seed):
    y = np.linspace(-1, 2, 200) + np.random.default_rng(seed).normal(size=200)
    with jax.enable_x64(False):
        res = jh.minimize(lambda x: jnp.sum((x - y) ** 2), np.zeros(200), nonnegative=jnp.diff, jit=False)
    assert res.success
    assert_allclose(res.x, scipy.optimize.isotonic_regression(y).x, atol=2e-3)


def test_the_derivatives_are_those_of_differences(options):
    def solution(theta):
        res = jh.minimize(
            lambda x, weight: hs71(x) + weight * x[1],
            START,
            (theta[0],),
            zero=lambda x, _: x @ x - theta[1],
            nonnegative=lambda x, _: jnp.stack([jnp.prod(x) - theta[2], 100 - theta[2] * x[0]]),
            lower=theta[3],
            jit=False,
            **options,
        )
        return jnp.hstack([res.x, res.fun, *jax.tree.leaves(res.multipliers)])

    theta = np.array([0.1, 40, 25, 1])
    by_differences = np.transpose([(solution(theta + h) - solution(theta - h)) / 2e-3 for h in 1e-3 * np.eye(4)])
    assert_allclose(jax.jacrev(solution)(theta), by_differences, atol=1e-3)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_derivatives_with_redundant_constraints_under_vmap(dtype):
    def table(share):
        rows = jnp.stack([share, 1 - share])

        def margins(p):
            return 1e-6 * (p.sum(axis=1) - rows), 1e3 * (p.sum(axis=0) - COLUMNS)

        start = np.full((2, 4), 1 / 8)
        return jh.minimize(lambda p: 1e4 * jnp.sum(p * jnp.log(p)), start, zero=margins, lower=1e-9).x

    with jax.enable_x64(dtype == "float64"):
        slopes = jax.jit(jax.vmap(jax.jacfwd(table)))(jnp.array([0.3, 0.6]))
    assert_allclose(slopes, [np.outer([1, -1], COLUMNS)] * 2, atol=2e-3)


@pytest.mark.parametrize(("dtype", "n"), [("float64", 60), ("float32", 20)])
def test_derivatives_with_constraints_that_are_independent_but_ill_conditioned(dtype, n):
    """Without second differences, x is the straight line through y."""
    lines = np.vander(np.arange(n), 2)

    def fitted(y):
        def second_differences(x):
            return jnp.diff(x, 2)

        return jh.minimize(lambda x: jnp.sum((x - y) ** 2), jnp.ones(n), zero=second_differences, jit=False).x

    with jax.enable_x64(dtype == "float64"):
        slopes = jax.jacfwd(fitted)(jnp.sin(jnp.linspace(0, 3, n)))
    assert_allclose(slopes, lines @ np.linalg.pinv(lines), atol=1e-3 if dtype == "float32" else 1e-9)


def test_the_derivatives_of_a_failure_are_nan():
    assert np.isnan(jax.grad(lambda t: jh.minimize(jnp.square, 1.0, nonnegative=lambda x: (x - t, -x)).x)(1.0))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_errors_of_shares_that_sum_to_one_are_those_of_a_multinomial(dtype):
    counts = np.array([20.0, 50, 130])
    limits = {
        "zero": lambda p: (p[:3].sum() - 1, 2 * p[:3].sum() - 2, p[3] - p[0] ** 2),
        "nonnegative": lambda p: 5 - p,
    }

    def nll(p):
        return -counts @ jnp.log(p[:3])

    with jax.enable_x64(dtype == "float64"):
        res = jh.minimize(nll, [0.3, 0.3, 0.3, 0], lower=-1, **limits)
        cov = jh.covariance(nll, res, **limits)
        with pytest.raises(ValueError, match="same `zero` and `nonnegative`"):
            jh.covariance(nll, res)
    shares = counts / 200
    assert_allclose(cov.matrix[:3, :3], (np.diag(shares) - np.outer(shares, shares)) / 200, rtol=5e-3)
    assert_allclose(cov.stderr[3], 2 * shares[0] * cov.stderr[0], rtol=5e-3)


def test_the_errors_on_a_circle_have_its_curvature_in_them():
    """Along the unit circle, ‖x − (r, 0)‖² / 2 has the second derivative r."""

    def nll(x, r):
        return ((x[0] - r) ** 2 + x[1] ** 2) / 2

    limits = {"args_axes": 0, "zero": lambda x, r: in_disc(x)}
    radii = np.array([4.0, 9])
    runs = jh.multistart(nll, np.ones((1, 2)), (radii,), **limits).runs
    assert_allclose(jh.covariance(nll, runs, (radii,), **limits).stderr, [[0, 1 / 2], [0, 1 / 3]], atol=1e-6)


FORMS = {
    "dicts": [
        {"type": "ineq", "fun": lambda x, least: np.prod(x) - least, "args": (25,)},
        {"type": "eq", "fun": lambda x: x @ x - 40, "jac": lambda x: 2 * x},
    ],
    "nonlinear": [
        scipy.optimize.NonlinearConstraint(lambda x: x @ x, 40, 40),
        scipy.optimize.NonlinearConstraint(lambda x: -np.prod(x), -np.inf, -25),
    ],
    "linear": scipy.optimize.LinearConstraint(scipy.sparse.csr_array([[1, 1, 1, 1], [0, 1, -1, 0]]), [10, -1], [12, 1]),
}


@pytest.mark.parametrize("form", FORMS)
def test_as_scipy_replaces_slsqp(form, options):
    def run(method, **more):
        def fun(x):
            return x[0] * x[3] * np.sum(x[:3]) + x[2]

        return scipy.optimize.minimize(fun, START, method=method, bounds=[(1, 5)] * 4, constraints=FORMS[form], **more)

    seen = []
    res = run(jh.as_scipy(**options), callback=seen.append)
    expected = run("SLSQP", tol=1e-10)
    assert res.success and res.status == 0 and res.maxcv < 1e-6 and len(seen) == res.nit
    assert_allclose(res.fun, expected.fun, rtol=1e-7)
    assert run(jh.as_scipy(**options), options={"maxiter": 0}).status == 9


def test_as_scipy_orders_the_multipliers_as_slsqp_does():
    constraints = [
        scipy.optimize.LinearConstraint(np.eye(4)[:2], [-np.inf, 2], [-1, np.inf]),
        scipy.optimize.LinearConstraint(np.eye(4)[2:], [3, 4], [np.inf, 4]),
    ]
    res = scipy.optimize.minimize(lambda x: x @ x / 2, np.ones(4), method=jh.as_scipy(), constraints=constraints)
    assert_allclose(res.multipliers, [4, 2, 1, 3], atol=1e-5)


def test_as_scipy_reports_a_contradiction_as_slsqp_does():
    both = {"type": "ineq", "fun": lambda x: [x[0] - 1, -x[0]]}
    res = scipy.optimize.minimize(lambda x: x @ x, [3.0], method=jh.as_scipy(), constraints=both)
    assert not res.success and res.status == 4


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: jh.minimize(hs71, START, zero=[in_disc]), TypeError, "`zero` must be a function"),
        (lambda: jh.minimize(hs71, START, nonnegative=lambda x: x >= 1), TypeError, "must return real numbers"),
        (lambda: jh.minimize(hs71, START, zero=lambda x: None), TypeError, "returned None"),
        (lambda: jh.minimize(hs71, START, zero=in_disc, hess_inv0=1.0), ValueError, "`hess_inv0` cannot be combined"),
        (lambda: jh.minimize(hs71, START, constraints=[]), TypeError, "Use `zero=`"),
        (lambda: jh.as_optax(zero=in_disc), ValueError, "`as_optax` takes no general constraints"),
        (lambda: jh.basinhopping(hs71, START[None], zero=in_disc), ValueError, "`basinhopping` takes no general"),
        (lambda: jh.cold_start(hs71, START, nonnegative=in_disc), ValueError, "`cold_start` takes no general"),
        (lambda: jh.fit(jnp.multiply, 1.0, START, START, zero=in_disc), ValueError, "`fit` takes no general"),
    ],
)
def test_a_mistake_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()
