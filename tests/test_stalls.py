"""What a run does at a point that only looks like the end."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import jaxhybrid as jh


def test_an_unknown_on_a_plateau_is_searched_before_success():
    """At the start the second unknown's slope is 1e-34, and f cannot see it."""
    res = jh.minimize(lambda x: (x[0] - 1) ** 2 + (jnp.exp(-x[1]) - 0.5) ** 2, [5.0, 78.0])
    assert res.success
    assert_allclose(res.x, [1, np.log(2)])


def test_a_small_unknown_gets_its_digits_in_float32():
    def brown(x):
        return (x[0] - 1e6) ** 2 + (x[1] - 2e-6) ** 2 + (x[0] * x[1] - 2) ** 2

    with jax.enable_x64(False):
        res = jh.minimize(brown, [1.0, 1.0])
    assert res.success
    assert_allclose(res.x, [1e6, 2e-6], rtol=1e-5)


def test_only_a_gtol_within_reach_of_the_rounding_floor_gets_further_tries():
    """No float squares to 2, so ‖g‖ never falls below 1e-15."""

    def fun(x):
        residual = x * x - 2
        return residual**2, 4 * x * residual

    near, far = (jh.minimize(fun, 1.0, value_and_grad=True, gtol=gtol) for gtol in (1e-15, 1e-25))
    assert near.status == far.status == jh.Status.PRECISION
    assert_allclose([near.x, far.x], np.sqrt(2), rtol=1e-14)
    assert far.nfev < 30 < near.nfev < 1000
