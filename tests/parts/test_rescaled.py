"""The default dense H and the self-scaled Broyden update, against naive transcriptions; and the choice of H."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from objectives import rosenbrock

import jaxhybrid as jh
from benchmarks.curvature import VARIANTS, evaluations
from benchmarks.models.medium import TUNING
from jaxhybrid._arrays import on_numpy
from jaxhybrid.curvature import Dense, LimitedMemory, Pair, SelfScaledBroyden
from jaxhybrid.curvature._rescaled import Rescaled


def urban(H, s, y, half=False):
    """The update of B as Urbán, Stefanou and Pons state it; and θ."""
    B, n = np.linalg.inv(H), len(s)
    b, h = s @ B @ s / (s @ y), y @ H @ y / (s @ y)
    a = b * h - 1
    r = min(1, h * (1 - np.sqrt(a / (1 + a))))
    theta = max((r - 1) / a, min(1 / r, (1 - b) / b))
    sigma, most = 1 + a * theta, min(1, 1 / b)
    q = sigma ** (1 / (1 - n))
    tau = most**0.5 if half else min(most * q, sigma) if theta <= 0 else most * min(q, 1 / theta)
    w = y / (s @ y) - B @ s / (s @ B @ s)
    B = B - np.outer(B @ s, B @ s) / (s @ B @ s) + theta * (s @ B @ s) * np.outer(w, w)
    return np.linalg.inv(tau * B + np.outer(y, y) / (s @ y)), theta


def bfgs(H, pairs):
    for s, y in pairs:
        V = np.eye(len(s)) - np.outer(y, s) / (s @ y)
        H = V.T @ H @ V + np.outer(s, s) / (s @ y)
    return H


def updates(model, n, count):
    """Each pair, with the matrix before and after it. The steps are along −Hg, on curvatures that keep changing."""
    rng = np.random.default_rng(n)

    def matrix(H):
        return np.array([model.apply(H, column) for column in np.eye(n)])

    with on_numpy():
        H, found = model.init(np.zeros(n)), []
        for _ in range(count):
            before, g = matrix(H), rng.normal(size=n)
            s = -rng.uniform(0.3, 2) * before @ g
            y = rng.lognormal(0, 0.4) * rng.uniform(0.5, 2, n) * s
            H, Hg = model.update(H, Pair(s, y, g + y, g, before @ g))
            assert_allclose(Hg, matrix(H) @ (g + y), rtol=1e-7, atol=1e-10)
            found.append((s, y, before, matrix(H)))
    return found


@pytest.mark.parametrize("n", [2, 7, 130])
def test_the_self_scaled_broyden_update_is_the_published_one(n):
    thetas = []
    for s, y, before, after in updates(Dense(SelfScaledBroyden()), n, 20):
        expected, theta = urban(before, s, y)
        assert_allclose(after, expected, atol=1e-8 * abs(expected).max())
        thetas.append(theta)
    assert n == 130 or min(thetas) < 0 < max(thetas)


@pytest.mark.parametrize("n", [30, 130])
def test_the_opening_is_bfgs_from_a_rescaled_identity_and_then_the_member_takes_over(n):
    steps = updates(Rescaled(), n, 52)
    for k, (s, y, before, after) in enumerate(steps):
        if k < 32:
            expected = bfgs(s @ s / (s @ y) * np.eye(n), [step[:2] for step in steps[: k + 1]])
        else:
            expected = urban(before, s, y, half=True)[0]
        assert_allclose(after, expected, atol=1e-8 * abs(expected).max())


def test_with_conjugate_pairs_and_a_diagonal_it_keeps_two_secant_equations():
    rng, model = np.random.default_rng(0), Rescaled(conjugate=True, diagonal=True)
    curvatures, g = np.geomspace(1, 1e4, 40), rng.normal(size=40)
    with on_numpy():
        H, kept = model.init(g), []
        for s in rng.normal(size=(32, 40)):
            H = model.update(H, Pair(s, curvatures * s, g, g, g))[0]
            kept.append(s - sum(last * (s @ (curvatures * last)) / (last @ (curvatures * last)) for last in kept[-1:]))
            for step in kept[-2:]:
                assert_allclose(model.apply(H, curvatures * step), step, atol=1e-8)
    assert H.is_over and np.corrcoef(np.log(H.D.shape), np.log(curvatures))[0, 1] < -0.95


@pytest.mark.parametrize("y", [0.0, -1.0, np.nan])
def test_a_pair_without_curvature_changes_nothing(y):
    ones = np.ones(30)
    with on_numpy():
        for model in (Rescaled(), Rescaled(True, True)):
            for H in (model.init(ones), model.from_matrix(np.eye(30))):
                after = model.update(H, Pair(ones, y * ones, ones, ones, ones))[0]
                assert after.count == H.count
                assert_array_equal(model.apply(after, ones), ones)


@jax.numpy_rank_promotion("allow")
def test_it_saves_evaluations_on_a_network_and_a_cluster():
    for name, seeds, share in (("oscillator", 2, 0.6), ("38 atoms, at random", 3, 0.6)):
        old, new = (
            sum(evaluations(TUNING[name], k, **VARIANTS[way]) for k in range(seeds)) for way in list(VARIANTS)[:2]
        )
        assert new < share * old


@pytest.mark.parametrize("n", [40, 130])
def test_compiled_runs_agree_with_numpy_across_the_end_of_the_opening(n):
    """Alone, n = 40 is one kernel. In lockstep, the lanes end their openings in different passes."""
    curvatures = np.geomspace(1, 1e3, n)
    starts = np.random.default_rng(0).normal(size=(3, n)) * [[0.1], [1], [3]]
    fun, options = lambda x: curvatures @ jnp.cosh(x), {"gtol": 0.0, "maxiter": 38}
    expected = [jh.minimize(fun, x0, jit=False, **options) for x0 in starts]
    assert len({int(res.nfev) for res in expected}) > 1
    for schedule in ("sequential", "vmap"):
        runs = jh.multistart(fun, starts, schedule=schedule, **options).runs
        assert_array_equal(runs.nfev, [res.nfev for res in expected])
        assert_allclose(runs.x, [res.x for res in expected], atol=1e-5)


def regression(rows, n=600):
    design = np.random.default_rng(0).normal(size=(rows, n))
    return lambda w: jnp.sum(jnp.cosh(design @ w - 1))


def model_for(fun, n, **options):
    return jax.eval_shape(lambda x: jh.minimize(fun, x, gtol=1.0, **options), jnp.zeros(n)).hess_inv.model


def test_the_choice_of_H_follows_the_size_and_the_cost_of_an_evaluation():
    def costly(x):
        return jnp.sum(jnp.cos(x[:, None] - x[None, :]))

    assert (model_for(rosenbrock, 29), model_for(rosenbrock, 30)) == (Dense(), Rescaled())
    assert model_for(regression(2000), 600) == model_for(costly, 4000) == Rescaled(True, True)
    assert model_for(regression(100), 600) == model_for(costly, 4001) == LimitedMemory(40, True, True)
    many = jax.eval_shape(lambda x: jh.multistart(costly, x, gtol=1.0, keep_hess_inv=True), jnp.zeros((50, 600)))
    assert many.best.hess_inv.model.is_limited
    assert model_for(costly, 600, method="bfgs") == LimitedMemory(40)
    assert model_for(rosenbrock, 100, method="bfgs") == Dense()


@pytest.mark.parametrize("format", [None, 2])
def test_a_state_keeps_its_H_and_an_older_template_the_older_choice(format):
    costly, cheap = regression(2000), regression(100)
    for fun, n, options in ((costly, 600, {}), (rosenbrock, 40, {}), (rosenbrock, 40, {"memory": "dense"})):
        state = pickle.loads(pickle.dumps(jh.init(fun, np.zeros(n), format=format, **options)))
        kind = {None: "Opening", 2: "ScaledPairs" if n == 600 else type(state.g).__name__}[format]
        after = jh.step(cheap if n == 600 else fun, state, **options)
        assert type(state.H).__name__ == type(after.H).__name__ == kind and after.nfev > 1


def test_a_run_goes_on_over_new_data_with_the_H_of_the_last():
    design = np.random.default_rng(0).normal(size=(200, 50)) * np.geomspace(1, 100, 50)

    def fun(w, y):
        return jnp.sum((design @ w - y) ** 2)

    first, y = jh.minimize(fun, np.zeros(50), np.ones(200)), np.linspace(0, 2, 200)
    warm, cold = (jh.minimize(fun, first.x, y, rtol=1e-3, hess_inv0=H) for H in (first.hess_inv, None))
    assert warm.success and warm.nit < cold.nit / 2 and warm.hess_inv.model == Rescaled()


def test_pairs_that_are_rounding_do_not_shrink_h_after_a_stall():
    """Moré, Garbow and Hillstrom's linear function of rank 1. Whether one run meets this `gtol` is chance."""
    A = np.outer(np.arange(1.0, 101), np.arange(1.0, 51))
    starts = 1 + 1e-14 * np.random.default_rng(0).normal(size=(12, 50))
    runs = [jh.minimize(lambda x: jnp.sum((A @ x - 1) ** 2), x0, gtol=1e-9, maxfev=2000) for x0 in starts]
    assert sum(bool(res.success) for res in runs) >= 4
