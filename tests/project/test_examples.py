"""Each example at a small size, checked against an answer found some other way."""

import runpy
import subprocess
import sys
import types
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.sparse.linalg
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, minimize, minimize_scalar
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from statsmodels.tools.numdiff import approx_hess

EXAMPLES = Path(__file__).parents[2] / "examples"


def example(name):
    return types.SimpleNamespace(**runpy.run_path(str(EXAMPLES / f"{name}.py")))


@pytest.fixture
def picture(tmp_path):
    """A path for the example's picture, which must not be blank afterwards."""
    path = tmp_path / "picture.png"
    yield str(path)
    plt.close("all")
    assert plt.imread(path)[..., :3].std() > 0.05


@pytest.mark.slow
def test_demo(capsys):
    difference, minima = example("demo").main(starts=48)
    assert difference < 1e-7
    assert len(minima) >= 2
    assert sum(minimum.runs for minimum in minima) == 48
    # Fits that only number the clusters differently would show as minima of equal loss.
    assert np.diff([minimum.fun for minimum in minima]).min() > 1e-3
    assert capsys.readouterr().out.count("s to compile") == 2


@pytest.mark.slow
def test_demo_imports_nothing_optional_but_scikit_learn():
    absent = ["matplotlib", "tqdm", "flax", "equinox", "optimistix", "pandas"]
    code = f"import runpy, sys; sys.modules.update(dict.fromkeys({absent})); runpy.run_path(sys.argv[1])"
    done = subprocess.run([sys.executable, "-c", code, EXAMPLES / "demo.py"], capture_output=True, timeout=120)
    assert done.returncode == 0, done.stderr.decode()


@pytest.mark.slow
def test_flax_nnx(nnx, picture):
    flax_nnx = example("flax_nnx")
    with jax.enable_x64(False):
        res, accuracy = flax_nnx.main(picture, width=12)
    assert res.success
    assert isinstance(res.x, flax_nnx.Classifier)
    assert accuracy > 0.93


@pytest.mark.slow
def test_equinox_model(picture):
    equinox_model = example("equinox_model")
    with jax.enable_x64(False):
        res, linear = equinox_model.main(picture, width=3)
    assert res.success
    assert isinstance(res.x, equinox_model.Autoencoder)
    assert res.aux < 0.95 * linear


def test_maximum_likelihood(picture):
    maximum_likelihood = example("maximum_likelihood")
    res, errors = maximum_likelihood.main(picture, features=3)
    theta, expected = maximum_likelihood.closed_form(*maximum_likelihood.load(3)[1:])
    assert res.success
    assert_allclose(res.x, theta, rtol=1e-6)
    assert_allclose(errors, expected, rtol=1e-6)


@pytest.mark.slow
def test_bounded_likelihood():
    """Against SciPy's L-BFGS-B and statsmodels' differences, on the likelihood with its whole covariance matrix."""
    bounded = example("bounded_likelihood")
    res, errors, runs = bounded.main(resamples=100)
    design, invest = bounded.load()
    effects = np.array([np.kron(np.eye(11), np.ones((20, 20))), np.kron(np.ones((11, 11)), np.eye(20)), np.eye(220)])
    axes = np.linalg.eigh(effects.sum(axis=0))[1]  # the three matrices commute, so these are the axes of each
    spectra = np.sum(axes * (effects @ axes), axis=1)
    units = np.array([30, 0.01, 0.02, 3000, 100, 300])

    def whole(scaled, table):
        coefficients, variances = np.split(scaled * units, 2)
        residuals, spectrum = (table - design @ coefficients).ravel() @ axes, variances @ spectra
        return np.sum(residuals**2 / spectrum + np.log(spectrum)) / 2

    def by_scipy(table):
        bounds = [(None, None)] * 3 + [(0, None), (0, None), (1, None)]
        return minimize(whole, [0, 10, 15, 2, 1, 8], (table,), bounds=bounds, tol=1e-12, options={"eps": 1e-6}).x

    expected = by_scipy(invest)
    assert res.success and runs.success.all()
    assert_allclose(bounded.flat(res.x) / units, expected, atol=1e-3)
    hessian = approx_hess(expected, whole, 1e-3, (invest,))
    assert_allclose(bounded.flat(errors) / units, np.sqrt(np.diag(np.linalg.inv(hessian))), rtol=1e-3)

    draws = bounded.flat(runs.x)
    assert_allclose(draws.std(axis=0)[:4], bounded.flat(errors)[:4], rtol=0.3)
    assert draws[:, 4].min() == 0 and 0.3 < np.mean(draws[:, 4] == 0) < 0.7
    on_bound = np.argmin(draws[:, 4])
    assert_allclose(draws[on_bound] / units, by_scipy(bounded.simulate(res.x, design, 100)[on_bound]), atol=1e-3)


@pytest.mark.slow
def test_tune_regularisation(picture):
    tune = example("tune_regularisation")
    res = tune.main(picture, features=10)
    train, (held, labels) = tune.load(10)

    def by_scikit_learn(log_weight):
        weights = np.full(len(train[1]), np.exp(-log_weight) / len(train[1]))
        model = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(*train, sample_weight=weights)
        return log_loss(labels, model.predict_proba(held))

    expected = minimize_scalar(by_scikit_learn, bounds=(-15, 0))
    assert res.success
    assert_allclose(res.x, expected.x, atol=1e-3)
    assert_allclose(res.fun, expected.fun, rtol=1e-7)


@pytest.mark.slow
def test_spots(picture):
    """The errors are right if the estimates scatter about the truth by just that much."""
    spots = example("spots")
    with jax.enable_x64(False):
        truth, runs, stderr = spots.main(picture, across=20)
    assert runs.success.all()
    for name in truth:
        deviations = (runs.x[name] - truth[name]) / stderr[name]
        assert abs(deviations.mean()) < 0.25 and 0.85 < deviations.std() < 1.15


@pytest.mark.slow
def test_lifetime_map(picture):
    with jax.enable_x64(False):
        truth, fits = example("lifetime_map").main(picture, side=32)
    deviations = (fits.x["lifetime"] - truth) / fits.stderr["lifetime"]
    assert fits.success.all() and abs(deviations.mean()) < 0.15 and 0.9 < deviations.std() < 1.15


@pytest.mark.slow
def test_efficient_frontier(picture):
    """Each multiplier is the slope of the frontier, and SLSQP agrees on one portfolio."""
    script = example("efficient_frontier")
    with jax.enable_x64(False):
        targets, frontier = jax.device_get(script.main(picture, count=100))
    assert frontier.success.all()
    assert_allclose(frontier.multipliers["nonnegative"][1:-1], np.gradient(frontier.fun, targets)[1:-1], rtol=0.03)
    rows = LinearConstraint([np.ones(5), script.RETURNS], [1, targets[70]], [1, targets[70]])
    expected = minimize(
        lambda w: w @ script.RISKS @ w, np.full(5, 0.2), bounds=[(0, 1)] * 5, constraints=rows, tol=1e-14
    )
    assert_allclose(frontier.x[70], expected.x, atol=2e-3)


@pytest.mark.slow
def test_learn_costs(picture):
    script = example("learn_costs")
    with jax.enable_x64(False):
        assert_allclose(script.main(picture, count=3), script.TRUE_COSTS, rtol=0.02)


@pytest.mark.slow
def test_heat_sources(picture):
    """The problem is linear, so SciPy's conjugate gradients give its answer."""
    heat = example("heat_sources")
    with jax.enable_x64(False):
        runs = heat.main(picture, side=64)
    res = runs["preconditioned"]
    assert res.success and res.nfev < runs["plain"].nfev / 10

    gradient = jax.jit(lambda x: jax.grad(heat.misfit)(x.reshape(64, 64), *data).ravel())
    _, *data = heat.simulate(64)
    at_zero = gradient(np.zeros(64**2))
    hessian = scipy.sparse.linalg.LinearOperator(
        (64**2, 64**2), lambda v: np.asarray(gradient(v) - at_zero), dtype=float
    )
    expected, _ = scipy.sparse.linalg.cg(hessian, -np.asarray(at_zero), rtol=1e-10)
    assert_allclose(res.x.ravel(), expected, atol=0.01)


def test_plots(picture):
    left, middle, right = example("plots").main(picture, methods=("bfgs-cg",), starts=40).axes
    assert left.lines[0].get_ydata()[-1] < 1e-6
    minima = np.array([[-3.779310, -3.283186], [-2.805118, 3.131312], [3.0, 2.0], [3.584428, -1.848126]])
    assert_allclose(sorted(star.get_xydata()[0].tolist() for star in right.lines), minima, atol=1e-5)
    assert np.linalg.norm(minima - middle.lines[0].get_xydata()[-1], axis=1).min() < 1e-5


@jax.numpy_rank_promotion("allow")
@pytest.mark.slow
def test_pinn(picture):
    """A fixed number of iterations, so that the outcome does not depend on the machine's speed."""
    sizes = {"hidden": (8, 8), "count": 400, "adam_steps": 50, "nu": 0.1}
    curves = example("pinn").main(picture, seeds=1, seconds=np.inf, iterations=700, **sizes)
    (ours,), *peers = curves.values()
    assert ours[-1, 1] == 700 and ours[-1, 2] < 2e-3  # against the closed form, and on a second set of points
    assert all(ours[-1, 2] < theirs[-1, 2] < theirs[0, 2] for (theirs,) in peers)


@pytest.mark.slow
def test_the_training_loop_of_numpyro():
    loops = example("training_loops")
    features, y = loops.data()
    design = np.column_stack([features, np.ones(len(y))])
    # The mode of the posterior is a ridge regression.
    assert_allclose(loops.in_numpyro(), np.linalg.solve(design.T @ design + np.eye(4) / 100, design.T @ y), atol=1e-6)
    assert_allclose(loops.past_a_nan(), 0.048, rtol=1e-6)


@pytest.mark.slow
def test_the_training_loop_of_flax(nnx):
    loops = example("training_loops")
    features, y = loops.data()
    design = np.column_stack([features, np.ones(len(y))])
    assert_allclose(loops.in_flax(), np.linalg.lstsq(design, y)[0], atol=1e-4)
