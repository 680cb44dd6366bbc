"""64-bit data on their way into JAX's 32 bits."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxhybrid as jh

TIMES = 1.7e9 + np.arange(300)
Y = 2 + 0.01 * np.arange(300)
X0 = np.zeros(2)


@pytest.fixture(autouse=True)
def _in_float32():
    with jax.enable_x64(False):
        yield


def line(p, t, y):
    return jnp.sum((p[0] + p[1] * (t - t[0]) - y) ** 2)


def one_update(t):
    optimiser = jh.as_optax()
    optimiser.update(X0, optimiser.init(X0), X0, value=1.0, grad=X0, value_fn=line, t=t, y=Y)


CALLS = {
    "minimize": lambda t: jh.minimize(line, X0, (t, Y)),
    "under jit": lambda t: jax.jit(lambda x0: jh.minimize(line, x0, (t, Y)))(X0),
    "init": lambda t: jh.init(line, X0, (t, Y)),
    "multistart": lambda t: jh.multistart(line, X0[None], (t, Y)),
    "each lane's own": lambda t: jh.multistart(line, X0[None], (np.stack([t, t + 1e7]), Y), args_axes=(0, None)),
    "basinhopping": lambda t: jh.basinhopping(line, X0[None], (t, Y)),
    "covariance": lambda t: jh.covariance(line, jh.minimize(line, X0, (t - t[0], Y)), (t, Y)),
    "jax.scipy": lambda t: jh.interop.minimize(line, X0, (t, Y), method="BFGS"),
    "optax": one_update,
}


@pytest.mark.parametrize("call", CALLS)
def test_unix_times_are_refused_by_name_with_both_remedies(call):
    with pytest.raises(ValueError, match=r"`args\[0\].*` would lose.*Subtract their offset.*jax_enable_x64"):
        CALLS[call](TIMES)


def test_each_remedy_gives_the_slope():
    assert_allclose(jh.minimize(line, X0, (TIMES - TIMES[0], Y)).x[1], 0.01, rtol=1e-5)
    with jax.enable_x64(True):
        assert_allclose(jh.minimize(line, X0, (TIMES, Y)).x[1], 0.01)


def uses(data):
    return jh.init(lambda x, data: jnp.sum((x - 1) ** 2) + jnp.sum(jnp.asarray(data["t"]) * x[0]) * 0, X0, {"t": data})


def noise_free_spot():
    rows, columns = np.mgrid[-16:16, -16:16]
    return 100 * np.exp(-(rows**2 + columns**2) / 8) + 3


REFUSED = {
    "a column of a table": np.column_stack([np.ones(300), TIMES, Y]),
    "a row of a table": np.stack([TIMES, Y]),
    "beside NaN": np.append(TIMES, np.nan),
    "a list": TIMES.tolist(),
    "a series": pd.Series(TIMES),
    "too small": 1e-50 * Y,
    "milliseconds as integers": (1000 * TIMES).astype(int),
}
PASSED = {
    "calendar years": 1990 + np.arange(360) / 12,
    "cast by the caller": TIMES.astype(np.float32),
    "exact in float32": 2.0**30 + 128 * np.arange(300),
    "seconds as integers": TIMES.astype(int),
    "constant but for rounding": np.sin(Y) ** 2 + np.cos(Y) ** 2,
    "an image with an even edge": noise_free_spot(),
    "features whose tails underflow": np.exp(-(np.subtract.outer(Y, np.arange(30)) ** 2)),
    "many pairs": np.random.default_rng(0).uniform(1, 2, (2, 200_000)),
    "nothing": np.zeros((0, 3)),
    "infinite weights": np.append(Y, np.inf),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_is_refused(case):
    with pytest.raises(ValueError, match=r"`args\[0\]\['t'\]`"):
        uses(REFUSED[case])


@pytest.mark.parametrize("case", PASSED)
def test_what_passes_in_silence(case):
    assert uses(PASSED[case]).nfev == 1


def test_data_that_a_function_closes_over_count_once_they_meet_jax():
    table = np.column_stack([TIMES, Y])
    for name, fun in {
        "TIMES": lambda p: jnp.sum((p[1] * (TIMES - p[0]) - Y) ** 2),
        "table": lambda p: jnp.sum((p[1] * (table[:, 0] - p[0]) - Y) ** 2),
        "t": functools.partial(lambda p, t: jnp.sum((p[1] * (t - p[0]) - Y) ** 2), t=TIMES),
    }.items():
        with pytest.raises(ValueError, match=f"`{name}` would lose"):
            jh.minimize(fun, X0)
    # Here NumPy takes the offset away first.
    assert_allclose(jh.minimize(lambda p: line(p, TIMES, Y), X0).x[1], 0.01, rtol=1e-5)
