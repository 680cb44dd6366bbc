"""`as_scipy` in the places where SciPy's L-BFGS-B stands."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from scipy.optimize import Bounds, OptimizeWarning, rosen, rosen_der
from sklearn.gaussian_process import GaussianProcessClassifier, GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

import jaxhybrid as jh

# Nearly every test has three unknowns and the default method, and so shares one compiled transition.
X0 = np.array([0.2, 1.0, 0.5])
PAIRS = [(None, 0.7), (-1, None), (0.3, 2)]
LOWER, UPPER = np.array([-np.inf, -1, 0.3]), np.array([0.7, np.inf, 2])


def solve(fun=rosen, x0=X0, jac=rosen_der, bounds=PAIRS, method=None, **options):
    """The result, with every point that the objective saw as `points`."""
    points, method = [], method or jh.as_scipy()
    res = optimize.minimize(lambda x: points.append(x) or fun(x), x0, (), method, jac, bounds=bounds, options=options)
    res.points = np.array(points)
    return res


@pytest.mark.parametrize("jac", [rosen_der, None])
@pytest.mark.parametrize("x0", [X0, np.array([5.0, -5.0, 5.0])], ids=["inside", "outside"])
def test_the_answer_is_that_of_lbfgsb_and_no_evaluation_is_outside(x0, jac):
    ours, theirs = solve(x0=x0, jac=jac), solve(x0=x0, method="L-BFGS-B", ftol=0, gtol=1e-9)
    assert ours.success and ours.keys() == theirs.keys()
    assert_allclose(ours.x, theirs.x, atol=1e-6)
    assert_allclose(ours.jac, theirs.jac, atol=1e-4)
    assert (ours.x[0], ours.x[2]) == (0.7, 0.3)
    assert_array_equal(ours.points[0], np.clip(x0, LOWER, UPPER))
    assert_array_equal(ours.points, np.clip(ours.points, LOWER, UPPER))
    assert ours.hess_inv.todense().shape == (3, 3)


@pytest.mark.parametrize(
    ("form", "pairs"),
    [
        (Bounds(LOWER, UPPER, keep_feasible=True), PAIRS),
        (np.column_stack([LOWER, UPPER]), PAIRS),
        (zip(LOWER[:, None], UPPER[:, None], strict=True), PAIRS),
        (Bounds(0, 0.5), [(0, 0.5)] * 3),
        ([(0, 0.5)], [(0, 0.5)] * 3),
        ([(None, None)] * 3, None),
    ],
)
def test_each_form_of_the_bounds(form, pairs):
    assert_array_equal(solve(bounds=form).points, solve(bounds=pairs).points)


@pytest.mark.parametrize("option", ["eps", "finite_diff_rel_step"])
def test_a_difference_turns_back_at_a_bound_and_shrinks_in_a_narrow_box(option):
    bounds = [(0, 2), (0, 1), (1 - 1e-5, 1 + 1e-4)]
    res = solve(np.sum, np.ones(3), None, bounds, maxiter=0, **{option: 1e-3})
    assert_allclose(res.points[1:] - 1, np.diag([1e-3, -1e-3, 1e-4]), atol=1e-15)
    assert_allclose(res.jac, 1)


def test_fixed_unknowns_cost_no_difference():
    bounds = [(None, None), (0.25, 0.25), (None, None)]
    ours, theirs = solve(jac=None, bounds=bounds), solve(jac=None, bounds=bounds, method="L-BFGS-B")
    assert ours.success and ours.nfev == 3 * ours.njev and (ours.points[:, 1] == 0.25).all()
    assert_allclose(ours.x, theirs.x, atol=1e-5)
    assert_array_equal(np.isnan(ours.jac), np.isnan(theirs.jac))
    for jac in (None, rosen_der):
        res = solve(jac=jac, bounds=Bounds(2, 2))
        assert (res.success, res.nfev, res.fun) == (True, 1, rosen([2, 2, 2]))


def test_ftol_ends_the_run_at_the_first_small_decrease():
    res = solve(bounds=[(-5, None)], ftol=1e-3, return_all=True)
    f = np.array([rosen(x) for x in res.allvecs])
    small = -np.diff(f) <= 1e-3 * np.maximum(f[:-1], 1)
    assert res.success and small[-1] and not small[:-1].any()


def test_ftol_does_not_count_a_step_that_a_bound_cut_short():
    def fun(x):
        return 1e3 * x[0] + (x[1] - 0.1) ** 2 + x[2] ** 2

    res = solve(fun, [1e-12, 0, 0], None, [(0, None), (None, None), (None, None)], ftol=1e-6)
    assert_allclose(res.x, [0, 0.1, 0], atol=1e-3)


@pytest.mark.parametrize(("jac", "nfev"), [(rosen_der, 10), (None, 12)])
def test_maxfun_counts_differences_too(jac, nfev):
    res = solve(jac=jac, maxfun=10)
    assert (res.status, res.nfev) == (1, nfev) and "function evaluations" in res.message
    assert res.fun == rosen(res.x) < rosen(X0)


def test_maxls_shortens_a_search():
    short, usual = (solve(jac=lambda x: -rosen_der(x), maxls=maxls, gtol=1e-5) for maxls in (2, None))
    assert short.status == usual.status == 2
    assert short.nfev <= 5 < usual.nfev


def test_all_options_of_lbfgsb_at_once(capsys):
    options = {"ftol": 1e-14, "gtol": 1e-7, "eps": 1e-8, "maxfun": 500, "maxiter": 200, "maxls": 20, "iprint": -1}
    res = solve(maxcor=2, disp=None, finite_diff_rel_step=None, workers=None, **options)
    assert res.success and not capsys.readouterr().out
    assert_allclose(res.x, solve().x, atol=1e-6)
    assert_array_equal(res.points, solve(method=jh.as_scipy(memory=2), **options).points)
    assert not np.array_equal(res.points, solve(**options).points)


def test_maxcor_gives_way_to_a_dense_first_matrix():
    with pytest.warns(OptimizeWarning, match="`maxcor` is ignored"):
        res = solve(method=jh.as_scipy(memory="dense"), maxcor=2, hess_inv0=np.eye(3))
    assert res.success and isinstance(res.hess_inv, np.ndarray)


def test_a_start_on_a_bound_where_f_is_infinite_is_explained():
    res = solve(lambda x: np.inf if x[0] == 0 else x[0], -X0, bounds=[(0, 1)])
    assert res.status == 3 and "start strictly inside" in res.message


def test_inside_basinhopping():
    def wells(x):
        assert (np.abs(x) <= 0.9).all()
        return np.sum((x**2 - 1) ** 2 + 0.3 * x)

    local = {"method": jh.as_scipy(), "bounds": [(-0.9, 0.9)] * 3}
    res = optimize.basinhopping(wells, np.ones(3), 100, stepsize=2, minimizer_kwargs=local, rng=0)
    assert res.minimization_failures == 0
    assert_array_equal(res.x, -0.9)


@pytest.mark.filterwarnings("ignore:The optimal value found")  # scikit-learn's remark on an active bound
@pytest.mark.parametrize("model", [GaussianProcessRegressor, GaussianProcessClassifier])
def test_as_the_optimiser_of_a_gaussian_process(model):
    def optimizer(objective, theta, bounds):
        res = optimize.minimize(objective, theta, method=jh.as_scipy(), jac=True, bounds=bounds)
        assert res.success
        return res.x, res.fun

    rng = np.random.default_rng(0)
    X = rng.uniform(0, 10, (30, 1))
    y = np.sin(X[:, 0]) + 0.1 * rng.normal(size=30)
    y = y > 0 if model is GaussianProcessClassifier else y
    kernel = ConstantKernel(1, (0.1, 10)) * RBF(1, (0.1, 10)) + WhiteKernel(1, (0.1, 10))
    ours, theirs = (
        model(kernel, optimizer=choice, n_restarts_optimizer=1, random_state=0).fit(X, y).kernel_
        for choice in (optimizer, "fmin_l_bfgs_b")
    )
    assert_allclose(ours.theta, theirs.theta, atol=1e-3)
    assert ours.theta[2] == kernel.bounds[2, 0]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        ({"bounds": [(0, 1)] * 2}, "2 pairs, but `x0` has 3"),
        ({"bounds": Bounds([0, 0], 1)}, "2 pairs, but `x0` has 3"),
        ({"bounds": (0, 1)}, r"one \(min, max\) pair for each unknown"),
        ({"bounds": (LOWER, UPPER)}, r"one \(min, max\) pair for each unknown"),
        ({"bounds": [(0, 1), (2, 1), (0, 1)]}, "of unknown 1, 2 and 1"),
        ({"bounds": [(np.inf, None)]}, "No finite number"),
        ({"bounds": [(0, np.nan)]}, "holds NaN"),
        ({"method": jh.as_scipy(jh.as_published("cg-fr"))}, "No paper states bounds"),
        ({"maxcor": 0}, "`maxcor` must be"),
        ({"maxls": 1.5}, "`maxls` must be"),
        ({"maxfun": -1}, "`maxfun` must be"),
        ({"ftol": -1}, "`ftol` must be"),
    ],
)
def test_a_mistaken_call_names_its_cause(call, words):
    with pytest.raises(ValueError, match=words):
        solve(**call)


def test_a_step_that_a_bound_cuts_short_does_not_count_for_xrtol():
    res = optimize.minimize(
        lambda x: (1e6 * x[0] + (x[1] - 5) ** 2, np.array([1e6, 2 * (x[1] - 5)])),
        [1e-9, 1],
        jac=True,
        method=jh.as_scipy(),
        bounds=[(0, None), (None, None)],
        options={"xrtol": 1e-4},
    )
    assert res.success
    assert_allclose(res.x, [0, 5], atol=1e-5)
