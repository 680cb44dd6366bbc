"""`as_optax` in an ordinary training loop, which passes the value but no `value_fn`."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from objectives import rosenbrock

import jaxhybrid as jh
from jaxhybrid.interop import best_params

X0 = np.array([-1.2, 1.0])


def train(opt, fun, params, steps, state=None):
    """The last parameters and state; and for each step its parameters, their loss and the best point after it."""

    def step(carry, _):
        params, state = carry
        value, grad = jax.value_and_grad(fun)(params)
        updates, state = opt.update(jax.tree.map(jnp.conj, grad), state, params, value=value)
        return (optax.apply_updates(params, updates), state), (params, value, best_params(state))

    return jax.lax.scan(step, (params, opt.init(params) if state is None else state), length=steps)


def lifted(x):
    return 1 + rosenbrock(x)


@functools.cache
def usual():
    return jax.device_get(train(jh.as_optax(), lifted, X0, 300))


def test_the_parameters_are_the_trials_of_minimize():
    asked = []

    def recorded(x):
        jax.debug.callback(lambda x: asked.append(np.array(x)), x)
        return lifted(x)

    jh.minimize(recorded, X0, gtol=0.0, maxfev=25)
    assert_allclose(usual()[1][0][:25], asked, rtol=1e-6)


def test_the_loss_may_rise_but_that_of_the_best_point_does_not():
    _, (_, values, best) = usual()
    assert (np.diff(values) > 0.01).any()
    assert_allclose(jax.vmap(lifted)(best), np.minimum.accumulate(values), rtol=1e-12)
    assert_array_equal(best_params(jh.as_optax().init(X0)), X0)


def test_after_the_end_the_parameters_stay_at_the_best_point():
    (params, state), (path, _, _) = usual()
    assert_allclose(params, 1, atol=1e-8)
    assert (path[-100:] == np.asarray(best_params(state))).all() and state.count == 300


def test_a_pytree_of_mixed_types_with_a_frozen_leaf_and_trials_that_are_nan():
    def fun(p):
        return jnp.sum(50 * p["rate"] - jnp.log(p["rate"])) + jnp.abs(p["z"] - 1j * p["frozen"]) ** 2

    opt = optax.chain(optax.masked(optax.set_to_zero(), {"rate": False, "z": False, "frozen": True}), jh.as_optax())
    start = {"rate": jnp.full(2, 0.3, "float32"), "z": jnp.complex64(3), "frozen": jnp.float32(2)}
    (params, _), (path, values, _) = train(opt, fun, start, 200)
    assert np.isnan(values).any() and (path["frozen"] == 2).all()
    assert_allclose(params["rate"], 0.02, rtol=1e-3)
    assert_allclose(params["z"], 2j, atol=1e-3)


def test_bounds_hold_from_the_first_update_on():
    opt = jh.as_optax(lower=np.array([-2, 0.3]), upper=np.array([0.1, 5]))
    starts = np.array([[0.0, 1], [3, -4]])
    (params, _), (path, _, _) = jax.vmap(lambda x0: train(opt, lambda x: jnp.sum((x - 0.2) ** 2), x0, 20))(starts)
    assert (path[:, 1:, 0] <= 0.1).all() and (path[:, 1:, 1] >= 0.3).all()
    assert_array_equal(params, [[0.1, 0.3]] * 2)


def test_an_update_with_a_value_fn_takes_the_run_and_its_H_to_new_data():
    opt, curvatures = jh.as_optax(), np.geomspace(1, 1e4, 8)
    old, new = (lambda x, centre=centre: 1 + curvatures @ (x - centre) ** 2 for centre in (1.0, 1.5))
    (params, state), _ = train(opt, old, np.zeros(8), 28)
    value, grad = jax.value_and_grad(new)(params)
    updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=new)
    warm = train(opt, new, params + updates, 4, state)[1][2][-1]
    cold = train(opt, new, params, 6)[1][2][-1]
    assert new(warm) - 1 < 1e-3 * (new(cold) - 1)


def test_an_eager_loop_on_an_unbounded_loss_keeps_finite_parameters():
    opt, params = jh.as_optax(), jnp.ones(2, "float32")
    state = opt.init(params)
    for _ in itertools.repeat(None, 100):
        updates, state = opt.update(-jnp.ones_like(params), state, params, value=-params.sum())
        params = optax.apply_updates(params, updates)
        assert np.isfinite(params).all()
    assert params.min() > 1e20


def test_mistakes():
    opt = jh.as_optax()
    with pytest.raises(TypeError, match="needs `value`"):
        opt.update(X0, opt.init(X0), X0)
    with pytest.raises(ValueError, match="has 0"):
        best_params(optax.adam(1.0).init(X0))
    with pytest.raises(ValueError, match="vmap"):
        best_params(jax.vmap(opt.init)(np.ones((3, 2))))


def follow(losses, params, opt=None):
    """A training loop whose loss at each step is (x − target)², plus that step's offset."""
    opt = opt or jh.as_optax()

    def step(carry, loss):
        params, state = carry
        value, grad = jax.value_and_grad(lambda x: jnp.sum((x - loss[0]) ** 2) + loss[1])(params)
        updates, state = opt.update(grad, state, params, value=value)
        return (optax.apply_updates(params, updates), state), params

    return jax.lax.scan(step, (params, opt.init(params)), np.array(losses, float))[1]


def test_a_finished_run_begins_afresh_when_the_loss_changes():
    path = follow([(1, 1)] * 400 + [(5, 1)] * 100, X0)
    assert_allclose(path[380:400], 1)
    assert_allclose(path[-1], 5)


def test_and_after_a_first_loss_that_is_nan():
    assert_allclose(follow([(1, np.nan)] + [(1, 1)] * 499, X0)[-1], 1)


def test_minibatches_never_leave_it_standing():
    path = follow([(3.0, 0), (3.1, 1), (2.9, 2), (3.05, 3)] * 125, X0)
    assert np.ptp(path[-100:, 0]) > 1e-3 and np.median(abs(path[-200:] - 3)) < 0.3


def test_a_finished_run_does_not_pull_back_parameters_that_the_caller_has_moved():
    def wells(x):
        return jnp.sum((x**2 - 1) ** 2) + 1

    (_, state), _ = train(jh.as_optax(), wells, np.full(2, 1.1), 400)
    assert state.solver.done
    assert_allclose(train(jh.as_optax(), wells, np.full(2, -1.1), 400, state)[0][0], -1)


@pytest.mark.parametrize("with_value_fn", [False, True])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_link_that_adds_to_the_gradient_is_refused(wrap, with_value_fn):
    opt = optax.chain(optax.add_decayed_weights(0.1), jh.as_optax())

    def fun(x):
        return jnp.sum((x - 3) ** 2)

    @wrap
    def step(params, state):
        value, grad = jax.value_and_grad(fun)(params)
        updates, state = opt.update(
            grad, state, params, value=value, grad=grad, value_fn=fun if with_value_fn else None
        )
        return optax.apply_updates(params, updates), state

    params, state = jnp.zeros(2), opt.init(jnp.zeros(2))
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match="Put the penalty into the loss"):
        for _ in range(20):
            params, state = jax.block_until_ready(step(params, state))
