"""The tests that are installed with SciPy, with `as_scipy()` standing in wherever they ask for BFGS."""

import contextlib
import functools
import importlib
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxhybrid as jh


@pytest.fixture
def results(monkeypatch):
    """Redirects `minimize` and `fmin_bfgs`, and collects what jaxhybrid returns to them."""
    found, scipys = [], optimize.minimize

    def ours(fun, x0, args=(), jac=None, **keywords):
        found.append(None)  # stays if the call raises
        found[-1] = jh.as_scipy()(fun, x0, args, jac=jac, **keywords)
        return found[-1]

    def minimize(fun, x0, args=(), method=None, *rest, **keywords):
        by_default = method is None and not {"bounds", "constraints"} & keywords.keys()
        return scipys(fun, x0, args, ours if by_default or str(method).lower() == "bfgs" else method, *rest, **keywords)

    monkeypatch.setattr(optimize, "minimize", minimize)
    monkeypatch.setattr("scipy.optimize._optimize._minimize_bfgs", ours)
    monkeypatch.setattr("scipy.optimize._optimize._wrap_callback", lambda callback: callback)
    return found


def scipys_test(path):
    """`[module:]function` or `[module:]Class.method`, ready to call."""
    module, _, name = path.rpartition(":")
    owner, _, name = name.rpartition(".")
    with warnings.catch_warnings(action="ignore", category=pytest.PytestUnknownMarkWarning):
        home = importlib.import_module(f"scipy.optimize.tests.{module or 'test_optimize'}")
    if owner:
        home = getattr(home, owner)()
        home.setup_method()
    return getattr(home, name)


def case(path, **parameters):
    return pytest.param(path, parameters, id="-".join([path.rpartition(".")[2], *map(str, parameters.values())]))


WRAPPED, SIMPLE, HOPPING = "TestOptimizeWrapperNoDisp", "TestOptimizeSimple", "test__basinhopping:TestBasinHopping"


@pytest.mark.filterwarnings("ignore:.*Hessian information", "ignore:Maximum number of iterations")
@pytest.mark.parametrize(
    ("path", "parameters"),
    [
        case("test_obj_func_returns_scalar"),
        case("test_result_x_shape_when_len_x_is_one"),
        case("test_x_overwritten_user_function"),
        case("test_minimize_maxiter_noninteger", method="bfgs"),
        case("TestOptimizeResultAttributes.test_attributes_present"),
        *(case(f"{WRAPPED}.test_bfgs_hess_inv0_{kind}") for kind in ("neg", "semipos", "sanity")),
        *(case(f"{SIMPLE}.test_bfgs_{name}") for name in ("nan", "numerical_jacobian", "gh_2169")),
        case(f"{SIMPLE}.test_bfgs_double_evaluations"),
        case(f"{SIMPLE}.test_finite_differences_jac"),
        case(f"{SIMPLE}.test_minimize_tol_parameter"),
        case(f"{SIMPLE}.test_minimize_coerce_args_param"),
        case(f"{SIMPLE}.test_respect_maxiter", method="BFGS"),
        case(f"{SIMPLE}.test_minimize_callback_copies_array", method="fmin_bfgs"),
        case(f"{SIMPLE}.test_minimize_callback_copies_array", method="bfgs"),
        case(f"{SIMPLE}.test_no_increase", method="bfgs"),
        case(f"{SIMPLE}.test_nan_values", method="bfgs"),
        case(f"{SIMPLE}.test_duplicate_evaluations", method="bfgs"),
        case(f"{SIMPLE}.test_minimize_warnings_gh1953", method="bfgs"),
        *(case(f"{SIMPLE}.test_callback_stopiteration", method="bfgs", new_cb_interface=k) for k in range(3)),
        *(case(f"{HOPPING}.test_{name}") for name in ("njev", "jac", "all_minimizers")),
        case(f"{HOPPING}.test_all_nograd_minimizers", method="BFGS"),
    ],
)
def test_scipys_own_assertions_hold(path, parameters, results):
    scipys_test(path)(**parameters)
    assert results


@pytest.mark.parametrize(
    ("path", "minimiser", "atol"),
    [
        (f"{WRAPPED}.test_bfgs", [0, -0.524869, 0.487526], 1e-3),
        (f"{WRAPPED}.test_bfgs_xrtol", 1, 0.2),
        (f"{WRAPPED}.test_bfgs_c1", 1, 1e-3),
        (f"{WRAPPED}.test_bfgs_c2", 1, 1e-3),
        (f"{SIMPLE}.test_minimize_automethod", 0, 1e-5),
        (f"{SIMPLE}.test_initial_step_scaling", 1, 1e-7),
    ],
)
def test_cases_that_pin_scipys_own_iterates_are_solved(path, minimiser, atol, results):
    with contextlib.suppress(AssertionError):
        scipys_test(path)()
    assert results
    for res in results:
        assert_allclose(res.x, minimiser, atol=atol)


@pytest.mark.parametrize("path", [f"{WRAPPED}.test_bfgs_infinite", f"{SIMPLE}.test_bfgs_nan_return"])
def test_where_scipy_ends_on_inf_or_nan_the_last_finite_point_is_kept(path, results):
    with pytest.raises(AssertionError):
        scipys_test(path)()
    assert not any(res.success for res in results)
    assert np.isfinite(results[-1].fun) and np.isfinite(results[-1].x).all()


@pytest.mark.parametrize("scale", [1e-50, 1.0, 1e50])
def test_the_first_step_does_not_grow_with_the_units_of_f(scale):
    """SciPy's `test_initial_step_scaling` stops at its count of iterations before it comes to these."""
    points = []
    solve = functools.partial(optimize.minimize, method=jh.as_scipy(), jac=True, tol=1e-8 * scale)
    res = solve(lambda x: points.append(x[0]) or (scale * (x[0] - 1) ** 2, 2 * scale * (x - 1)), [-1.0])
    assert res.success and abs(res.x[0] - 1) < 1e-8
    assert np.abs(points).max() < 10
