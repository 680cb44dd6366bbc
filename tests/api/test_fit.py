"""`fit`, `propagate` and the replacement for SciPy's `curve_fit`."""

import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxhybrid as jh
from jaxhybrid import plot

T = np.linspace(0.1, 5, 40)
NOISE = np.random.default_rng(0).normal(size=40)
SIGMA = 0.02 * (1 + T / 5)
Y = 2 * np.exp(-0.7 * T) + 0.5 + SIGMA * NOISE
COVARIANCE = np.outer(SIGMA, SIGMA) * 0.6 ** abs(np.subtract.outer(np.arange(40), np.arange(40)))
P0 = [1.0, 1.0, 0.0]
DTYPES = pytest.mark.parametrize("dtype", ["float64", "float32"])


def curve(t, size, rate, floor):
    return size * jnp.exp(-rate * t) + floor


def decay(p, t):
    return curve(t, *p)


def line(p, t):
    return p[0] * t + p[1]


def by_scipy(t=T, y=Y, **options):
    def in_numpy(t, size, rate, floor):
        return size * np.exp(-rate * t) + floor

    return scipy.optimize.curve_fit(in_numpy, t, y, P0, ftol=1e-14, xtol=1e-14, **options)


@pytest.mark.parametrize("absolute_sigma", [False, True])
@pytest.mark.parametrize("sigma", [None, 0.03, SIGMA, COVARIANCE], ids=["none", "number", "vector", "matrix"])
def test_estimates_and_errors_are_those_of_scipy(sigma, absolute_sigma):
    popt, pcov, details, *_ = by_scipy(sigma=sigma, absolute_sigma=absolute_sigma, full_output=True)
    fit = jh.fit(decay, P0, T, Y, sigma, absolute_sigma)
    assert fit.success and fit.dof == 37
    assert_allclose(fit.x, popt, rtol=1e-6)
    assert_allclose(fit.cov, pcov, rtol=1e-4)
    assert_allclose(fit.stderr**2, np.diag(pcov), rtol=1e-4)
    assert_allclose(fit.residuals, -details["fvec"], atol=1e-5)
    assert_allclose(fit.chi2, np.sum(details["fvec"] ** 2))


@DTYPES
@pytest.mark.parametrize("unit", [1e-5, 1e-24])
@pytest.mark.parametrize(("absolute_sigma", "kind"), [(True, "unscaled"), (False, True)])
def test_small_values_with_small_errors(absolute_sigma, kind, unit, dtype):
    y = 1 + T + NOISE / 100
    estimates, covariance = np.polyfit(T, y, 1, w=np.full(40, 100), cov=kind)
    with jax.enable_x64(dtype == "float64"):
        fit = jh.fit(line, [0, 0], T, unit * y, unit / 100, absolute_sigma)
    assert_allclose(np.array([fit.x, fit.stderr]) / unit, [estimates, np.sqrt(np.diag(covariance))], rtol=1e-3)


@DTYPES
def test_a_product_of_unknowns_has_an_error_though_they_have_none(dtype):
    estimates, covariance = np.polyfit(T, Y, 1, cov=True)
    with jax.enable_x64(dtype == "float64"):
        fit = jh.fit(lambda p, t: p["a"] * p["b"] * t + p["c"], {"a": 1, "b": 2, "c": 0, "idle": 5}, T, Y)
        values, errors = fit.cov.propagate(
            lambda p: {"slope": p["a"] * p["b"], "sum": p["a"] + p["b"], "idle": p["idle"]}
        )
    assert fit.success and fit.dof == 38
    assert fit.stderr["a"] == fit.stderr["b"] == fit.stderr["idle"] == errors["sum"] == errors["idle"] == np.inf
    assert_allclose([values["slope"], fit.x["c"]], estimates, rtol=1e-4)
    assert_allclose([errors["slope"], fit.stderr["c"]], np.sqrt(np.diag(covariance)), rtol=1e-3)


@DTYPES
@pytest.mark.parametrize("jit", [False, True])
def test_shares_from_a_softmax_have_the_errors_of_a_multinomial(dtype, jit):
    counts = np.array([20.0, 50, 130])

    def nll(p):
        return -counts @ jax.nn.log_softmax(p[:3])

    with jax.enable_x64(dtype == "float64"):
        cov = jh.covariance(nll, jh.minimize(nll, np.zeros(4)), jit=jit)
        (shares, *_), (errors, *others) = cov.propagate(lambda p: (jax.nn.softmax(p[:3]), p[0], p[3]))
    assert np.isinf(cov.stderr).all() and np.isinf(others).all()
    assert_allclose([shares, errors], [counts / 200, np.sqrt(counts * (200 - counts) / 200**3)], rtol=1e-3)


def test_the_band_of_a_line_is_the_textbook_one():
    fit = jh.fit(line, [0, 0], T, Y)
    value, stderr = fit.predict([0, 2, 9])
    new = np.array([0, 2, 9])
    leverage = 1 / 40 + (new - T.mean()) ** 2 / np.sum((T - T.mean()) ** 2)
    assert_allclose([value, stderr], [np.polyval(np.polyfit(T, Y, 1), new), np.sqrt(fit.chi2 / 38 * leverage)])


@pytest.mark.parametrize("errors", [SIGMA, COVARIANCE], ids=["vector", "matrix"])
def test_an_infinite_sigma_masks_its_point(errors):
    is_used = np.arange(40) % 7 > 0
    masked = errors.copy()
    masked[(~is_used,) * errors.ndim] = np.inf
    fit = jh.fit(decay, P0, np.where(is_used, T, np.nan), np.where(is_used, Y, np.nan), masked)
    popt, pcov = by_scipy(T[is_used], Y[is_used], sigma=errors[np.ix_(*[is_used] * errors.ndim)])
    assert fit.dof == 31 and not fit.residuals[~is_used].any()
    assert_allclose(fit.x, popt, rtol=1e-6)
    assert_allclose(fit.cov, pcov, rtol=1e-4)


def test_lists_pandas_and_integers_serve_as_data():
    frame = pd.DataFrame({"t": T, "y": Y, "sigma": SIGMA}, index=np.arange(40)[::-1])
    expected = jh.fit(decay, P0, T, Y, SIGMA).x
    assert_array_equal(jh.fit(decay, P0, frame["t"], frame["y"], frame["sigma"]).x, expected)
    assert_array_equal(jh.fit(decay, P0, T.tolist(), tuple(Y), SIGMA.tolist()).x, expected)
    assert_array_equal(jh.fit(lambda p, x: decay(p, x["t"]), P0, {"t": frame["t"]}, Y, SIGMA).x, expected)

    with jax.enable_x64(False):  # the fourth power of these is beyond int32
        assert_allclose(jh.fit(lambda a, n: a * n**4, 1.0, [300, 400, 500], [81e8, 256e8, 625e8]).x, 1, rtol=1e-5)
    groups = jh.fit(lambda means, group: means[group], [0, 0], [0, 1, 1, 0], [1, 5, 7, 3])
    assert_allclose(groups.predict([1, 0]), [[6, 2], [1, 1]])


def test_fixed_unknowns_and_bounds():
    expected = jh.fit(lambda p, t: decay([*p, 0.6], t), P0[:2], T, Y)
    named = {"size": 1.0, "rate": 1.0, "floor": 0.6}
    whole = jh.fit(lambda p, t: curve(t, **p), named, T, Y, fixed={"floor": True})
    assert whole.dof == 38 and whole.stderr["floor"] is None
    assert_allclose([whole.stderr["size"], whole.stderr["rate"]], expected.stderr, rtol=1e-6)
    assert_allclose(whole.predict(T), expected.predict(T), rtol=1e-6)
    entry = jh.fit(decay, [1, 1, 0.6], T, Y, fixed=[False, False, True])
    assert entry.dof == 38
    assert_allclose(entry.stderr, [*expected.stderr, np.nan], rtol=1e-6)
    bounded = jh.fit(decay, P0, T, Y, lower=[None, None, 0.6])
    assert bounded.dof == 37 and np.isnan(bounded.stderr[2])


def test_without_an_answer_or_spare_points_there_is_no_error():
    failed = jh.fit(decay, P0, T, Y, maxiter=1)
    assert (
        not failed.success and "maxiter" in failed.message and np.isnan([*failed.stderr, *failed.predict(T)[1]]).all()
    )
    assert np.isinf(jh.fit(line, [0, 0], T[:2], Y[:2]).stderr).all()
    assert np.isfinite(jh.fit(line, [0, 0], T[:2], Y[:2], 0.1, absolute_sigma=True).stderr).all()


def test_on_an_asymptote_the_others_have_the_errors_of_the_limit():
    y = T - 0.5 + NOISE / 10
    fit = jh.fit(lambda p, t: p[0] * t + jnp.exp(p[1]), [0, 0], T, y)
    assert_allclose(fit.stderr, [jh.fit(jnp.multiply, 1.0, T, y).stderr, np.inf], rtol=1e-6)


def test_complex_measurements_count_twice():
    waves = np.exp(1j * T)
    y = (2 - 1j) * waves + 0.1 * (NOISE + 1j * NOISE[::-1])
    fit = jh.fit(lambda a, t: a * jnp.exp(1j * t), 0j, T, y)
    assert fit.dof == 78
    assert_allclose(fit.x, np.vdot(waves, y) / 40)
    assert_allclose(fit.stderr, (1 + 1j) * np.sqrt(np.sum(abs(y - fit.x * waves) ** 2) / 78 / 40))


def test_the_quasi_newton_solver_gives_the_same_errors():
    assert_allclose(jh.fit(decay, P0, T, Y, method="bfgs").cov, by_scipy()[1], rtol=1e-4)


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
def test_errors_under_a_robust_loss_cover_the_truth_as_they_should(loss):
    rng = np.random.default_rng(1)
    truth = np.array([2, 0.7, 0.5])
    noise = rng.normal(size=(2000, 40)) * np.where(rng.random((2000, 40)) < 0.1, 20, 1)
    with jax.enable_x64(False):
        fits = jh.fit(
            decay, P0, T, np.asarray(decay(truth, T)) + SIGMA * noise, SIGMA, batched="y", loss=loss, loss_scale=1.5
        )
    assert fits.success.mean() > 0.998
    assert_allclose(np.mean(abs(np.asarray(fits.x) - truth) < 1.96 * fits.stderr, axis=0), 0.95, atol=0.03)


def test_each_argument_may_have_a_row_for_each_fit():
    factors = np.array([1.0, 2, 3])[:, None]
    rows = {"p0": factors * P0, "x": factors * T, "y": factors * Y, "sigma": SIGMA**factors}
    rows["sigma"][1, :5] = np.inf
    for batched in ("y", ("x", "sigma"), ("p0", "x", "y", "sigma")):
        given = {name: row if name in batched else row[0] for name, row in rows.items()}
        fits = jh.fit(decay, **given, batched=batched, jit=False)
        one = jh.fit(decay, **{name: row[1 if name in batched else 0] for name, row in rows.items()})
        for field in (
            lambda fit: (fit.x, fit.stderr, fit.cov.matrix, fit.chi2, fit.dof, fit.residuals),
            lambda fit: fit.predict(T),
        ):
            jax.tree.map(lambda many, single: assert_allclose(many[1], single, atol=1e-12), field(fits), field(one))
    assert "3 succeeded" in str(fits)


def test_a_fit_is_jitted_differentiated_and_pickled():
    fit = jax.jit(lambda y, sigma: jh.fit(line, [0, 0], T, y, sigma))(Y, COVARIANCE)
    again = pickle.loads(pickle.dumps(fit))
    assert_allclose(again.predict(T), jh.fit(line, [0, 0], T, Y, COVARIANCE).predict(T))

    def estimates_and_errors(y):
        fit = jh.fit(line, [0, 0], T, y)
        return fit.x, fit.stderr

    _, (slopes, of_errors) = jax.jvp(estimates_and_errors, (Y,), (NOISE,))
    assert_allclose(slopes, np.polyfit(T, NOISE, 1))
    assert np.isnan(of_errors).all()


def test_the_print_has_the_estimates_and_the_strong_correlations():
    popt, pcov = by_scipy()
    text = str(jh.fit(lambda p, t: curve(t, **p), {"size": 1, "rate": 1, "floor": 0}, T, Y))
    assert f"{popt[1]:.6g}" in text and "37 degrees of freedom" in text
    assert f"{pcov[1, 2] / np.sqrt(pcov[1, 1] * pcov[2, 2]):+.3f}  floor, rate" in text and "floor, size" not in text


def test_the_picture_has_the_data_the_curve_the_band_and_the_residuals():
    sigma = np.where(T < 4, SIGMA, np.inf)
    fit = jh.fit(decay, P0, T, Y, sigma)
    ax = plot.fit(fit)
    assert_allclose(ax.lines[0].get_ydata().astype(float), Y[T < 4])
    grid, values = ax.lines[-1].get_data()
    assert_allclose(values, decay(fit.x, grid))
    assert_allclose(ax.collections[-1].get_paths()[0].vertices[:, 1].max(), values[0] + 2 * fit.predict(grid)[1][0])
    assert_allclose(ax.child_axes[0].lines[-1].get_ydata(), fit.residuals[T < 4])
    plt.close(ax.figure)
    with pytest.raises(ValueError, match="one real curve"):
        plot.fit(jh.fit(decay, P0, T, Y[None], batched="y"))


def with_entry(array, value):
    return np.where(np.arange(40) == 7, value, array)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"y": with_entry(Y, np.nan)}, ValueError, "`y` at index 7 is NaN"),
        ({"x": with_entry(T, np.nan)}, ValueError, "`x` at index 7 is NaN"),
        ({"sigma": with_entry(SIGMA, 0)}, ValueError, "`sigma` must be positive, but it at index 7"),
        ({"sigma": -1}, ValueError, "`sigma` must be positive"),
        ({"sigma": SIGMA[:, None]}, ValueError, r"has the shape \(40, 1\)"),
        ({"sigma": np.ones((40, 40))}, ValueError, "positive definite"),
        ({"sigma": np.triu(COVARIANCE)}, ValueError, "symmetric"),
        ({"y": Y[:, None]}, ValueError, r"returns the shape \(40,\), but `y` has the shape \(40, 1\).*ravel"),
        ({"y": np.stack([Y, Y])}, ValueError, 'batched="y"'),
        ({"y": []}, ValueError, "at least one point"),
        ({"y": Y.astype(str)}, TypeError, "must hold numbers"),
        ({"y": np.ma.masked_greater(Y, 2)}, TypeError, "masked array"),
        ({"batched": "Y"}, ValueError, "`batched` must be one of"),
        ({"args": (1,)}, TypeError, "takes no `args`"),
        ({"model": lambda p, t: (t, t)}, TypeError, "must return an array"),
    ],
)
def test_bad_data_are_named(changes, error, words):
    with pytest.raises(error, match=words):
        jh.fit(**{"model": decay, "p0": P0, "x": T, "y": Y} | changes)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sigma": SIGMA, "absolute_sigma": True},
        {"bounds": ([0, 0, -1], [5, 5, 0.4]), "method": "trf"},
        {"nan_policy": "omit", "y": with_entry(Y, np.nan), "sigma": COVARIANCE},
    ],
    ids=["plain", "weighted", "on a bound", "with a gap"],
)
def test_curve_fit_is_that_of_scipy_also_where_jax_has_float32(options):
    options = dict(options)
    y = options.pop("y", Y)
    with jax.enable_x64(False):
        found = jh.interop.curve_fit(curve, T.tolist(), y, P0, **options)
    for ours, theirs in zip(found, by_scipy(y=y, **options), strict=True):
        assert type(ours) is np.ndarray and ours.dtype == np.float64
        assert_allclose(ours, theirs, rtol=1e-4)


def test_curve_fit_counts_the_parameters_raises_and_warns_as_scipy_does():
    assert_allclose(jh.interop.curve_fit(curve, T, Y)[0], by_scipy()[0], rtol=1e-6)
    assert_allclose(jh.interop.curve_fit(curve, T, Y, bounds=(0, 3), full_output=True)[0], by_scipy()[0], rtol=1e-6)
    with pytest.raises(RuntimeError, match="Optimal parameters not found"):
        jh.interop.curve_fit(curve, T, Y, maxfev=2)
    with pytest.warns(scipy.optimize.OptimizeWarning):
        jh.interop.curve_fit(lambda t, a, b: a * b * t, T, Y)
    with pytest.raises(TypeError, match="Unknown keyword `tol`"):
        jh.interop.curve_fit(curve, T, Y, tol=1)
