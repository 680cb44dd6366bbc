"""Which leaves of a model of Equinox or Flax are unknowns."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxhybrid as jh

TARGET = np.array([1.0, 2.0, 3.0])


class Stepper(eqx.Module):
    w: jax.Array
    order: jax.Array
    key: jax.Array
    dropout: eqx.nn.Dropout
    dt: float = 0.1


def stepper(order=(2, 0, 1)):
    return Stepper(jnp.ones(3), jnp.array(order), jax.random.key(0), eqx.nn.Dropout(0.2))


def loss(model):
    return jnp.sum((model.dt * model.w[model.order] - TARGET) ** 2) + model.dropout.p**2


def assert_is_fitted(model, order=(2, 0, 1)):
    assert model.dt == 0.1 and model.dropout.p == 0.2
    assert_array_equal(model.order, order)
    assert_allclose(model.w[model.order], 10 * TARGET)


def test_only_the_inexact_arrays_of_an_equinox_module_are_unknowns():
    seen = []
    res = jh.minimize(loss, stepper(), callback=lambda at: seen.append(loss(at.x)), history="x")
    assert_is_fitted(res.x)
    assert res.jac.dt is None and res.jac.order is None and res.hess_inv.shape == (3, 3)
    assert (res.hess_inv @ res.jac).w.shape == (3,) and "w: [" in str(res)
    assert_allclose(seen, res.history.fun[1:])
    assert_allclose(jh.covariance(loss, res).stderr.w, 0.02**-0.5)


def test_its_other_arrays_are_data_that_each_call_reads_anew():
    jh.minimize(loss, stepper())
    assert_is_fitted(jh.minimize(loss, stepper((1, 2, 0)), lower=0.0).x, (1, 2, 0))
    assert_is_fitted(jh.step(loss, jh.init(loss, stepper()), iterations=100).x)


def test_they_may_be_traced():
    assert_is_fitted(eqx.filter_jit(lambda model: jh.minimize(loss, model, gtol=1e-9))(stepper()).x)


def test_a_number_that_jit_has_returned_as_an_array_is_still_no_unknown():
    res = jax.jit(lambda: jh.minimize(loss, stepper(), gtol=1e-9))()
    assert jh.covariance(loss, res).matrix.shape == (3, 3)


@pytest.mark.parametrize("search", [jh.multistart, jh.basinhopping])
def test_each_lane_has_its_own(search):
    orders = jnp.array([[0, 0, 1], [1, 2, 0], [2, 2, 2]])
    starts = eqx.filter_vmap(lambda order: stepper(order))(orders)
    many = search(loss, starts, jit=False, **({"hops": 1} if search is jh.basinhopping else {}))
    assert_is_fitted(many.best.x, (1, 2, 0))
    assert_array_equal(many.runs.x.order, orders)
    assert_allclose(many.runs.fun, [0.54, 0.04, 2.04])
    assert_is_fitted(many.minima()[0].x, (1, 2, 0))
    assert_allclose(jh.covariance(loss, many.runs).stderr.w[2, 2], 0.06**-0.5)


def test_beside_a_module_a_number_in_a_dict_is_an_unknown():
    res = jh.minimize(lambda p: loss(p["model"]) + (p["shift"] - 5) ** 2, {"model": stepper(), "shift": 0.0})
    assert_is_fitted(res.x["model"])
    assert_allclose(res.x["shift"], 5)


def test_a_module_with_nothing_to_train_is_refused():
    with pytest.raises(ValueError, match="`x0` has no unknowns"):
        jh.minimize(lambda dropout: dropout.p**2, eqx.nn.Dropout(0.2))


def test_only_the_params_of_a_flax_module_are_unknowns(nnx):
    class Net(nnx.Module):
        def __init__(self):
            self.norm = nnx.BatchNorm(3, use_running_average=True, use_scale=False, rngs=nnx.Rngs(0))
            self.dropout = nnx.Dropout(0.2, deterministic=True, rngs=nnx.Rngs(0))

    res = jh.minimize(lambda net: jnp.sum((net.dropout(net.norm(jnp.zeros((1, 3)))) - TARGET[None]) ** 2), Net())
    assert_allclose(res.x.norm.bias[...], TARGET, rtol=1e-5)
    assert_array_equal(res.x.norm.mean[...], 0)
    assert res.success and res.hess_inv.shape == (3, 3)
