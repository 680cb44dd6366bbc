"""The objectives. Each reads its size from `x` and keeps the dtype of `x`.

Blocks are taken by reshaping, because a strided index can put a scatter into the gradient.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array


def _constant(table: np.ndarray, x: Array) -> Array:
    return jnp.asarray(table, dtype=jnp.result_type(x, float))


def _one_to_n(x: Array) -> Array:
    return jnp.arange(1, x.size + 1, dtype=jnp.result_type(x, float))


def _blocks(x: Array, width: int) -> list[Array]:
    """The first, second, ... members of the consecutive blocks of `x`."""
    rows = x.reshape(-1, width)
    return [rows[:, k] for k in range(width)]


def beale(x: Array) -> Array:
    a, b = _blocks(x, 2)
    return jnp.sum((1.5 - a * (1 - b)) ** 2 + (2.25 - a * (1 - b**2)) ** 2 + (2.625 - a * (1 - b**3)) ** 2)


def biggs_exp6(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6 = x
    times = np.arange(1, 14) / 10
    t = _constant(times, x)
    y = _constant(np.exp(-times) - 5 * np.exp(-10 * times) + 3 * np.exp(-4 * times), x)
    return jnp.sum((x3 * jnp.exp(-t * x1) - x4 * jnp.exp(-t * x2) + x6 * jnp.exp(-t * x5) - y) ** 2)


def booth(x: Array) -> Array:
    a, b = x
    return (a + 2 * b - 7) ** 2 + (2 * a + b - 5) ** 2


def chained_rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def chebyquad(x: Array) -> Array:
    # Iterates leave [0, 1], where cos(i arccos z) is undefined; the recurrence holds everywhere.
    z = 2 * x - 1
    previous, current = jnp.ones_like(z), z
    total = jnp.mean(current) ** 2
    for i in range(2, x.size + 1):
        previous, current = current, 2 * z * current - previous
        integral = 0.0 if i % 2 else -1 / (i**2 - 1)
        total += (jnp.mean(current) - integral) ** 2
    return total


def cube(x: Array) -> Array:
    return (x[0] - 1) ** 2 + 100 * jnp.sum((x[1:] - x[:-1] ** 3) ** 2)


def diagonal_3(x: Array) -> Array:
    return jnp.sum(jnp.exp(x) - _one_to_n(x) * jnp.sin(x))


def diagonal_4(x: Array) -> Array:
    a, b = _blocks(x, 2)
    return jnp.sum(a**2 + 100 * b**2) / 2


def diagonal_5(x: Array) -> Array:
    return jnp.sum(jnp.logaddexp(x, -x))


def freudenstein_roth(x: Array) -> Array:
    a, b = _blocks(x, 2)
    return jnp.sum((-13 + a + ((5 - b) * b - 2) * b) ** 2 + (-29 + a + ((b + 1) * b - 14) * b) ** 2)


def goldstein_price(x: Array) -> Array:
    a, b = x
    first = 1 + (a + b + 1) ** 2 * (19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2)
    second = 30 + (2 * a - 3 * b) ** 2 * (18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2)
    return first * second


def himmelblau(x: Array) -> Array:
    a, b = _blocks(x, 2)
    return jnp.sum((a**2 + b - 11) ** 2 + (a + b**2 - 7) ** 2)


def maratos(x: Array) -> Array:
    a, b = _blocks(x, 2)
    return jnp.sum(a + 100 * (a**2 + b**2 - 1) ** 2)


def matyas(x: Array) -> Array:
    a, b = x
    return 0.26 * (a**2 + b**2) - 0.48 * a * b


def penalty_1(x: Array) -> Array:
    return 1e-5 * jnp.sum((x - 1) ** 2) + (jnp.sum(x**2) - 0.25) ** 2


def powell_badly_scaled(x: Array) -> Array:
    a, b = x
    return (1e4 * a * b - 1) ** 2 + (jnp.exp(-a) + jnp.exp(-b) - 1.0001) ** 2


def powell_singular(x: Array) -> Array:
    a, b, c, d = _blocks(x, 4)
    return jnp.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


def qf1(x: Array) -> Array:
    return jnp.sum(_one_to_n(x) * x**2) / 2 - x[x.size - 1]


def quadratic(x: Array) -> Array:
    a, b = _blocks(x, 2)
    return jnp.sum(-3803.84 - 138.08 * a - 232.92 * b + 128.08 * a**2 + 203.64 * b**2 + 182.25 * a * b)


def raydan_1(x: Array) -> Array:
    return jnp.sum(_one_to_n(x) / 10 * (jnp.exp(x) - x))


def raydan_2(x: Array) -> Array:
    return jnp.sum(jnp.exp(x) - x)


def rosenbrock(x: Array) -> Array:
    a, b = _blocks(x, 2)
    return jnp.sum(100 * (b - a**2) ** 2 + (1 - a) ** 2)


def shallow(x: Array) -> Array:
    a, b = _blocks(x, 2)
    return jnp.sum((a**2 - b) ** 2 + (1 - a) ** 2)


def six_hump_camel(x: Array) -> Array:
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2


def strait(x: Array) -> Array:
    a, b = _blocks(x, 2)
    return jnp.sum((a**2 - b) ** 2 + 100 * (1 - a) ** 2)


def trigonometric(x: Array) -> Array:
    # This is 1 - cos x without the cancellation near the minimiser.
    versine = 2 * jnp.sin(x / 2) ** 2
    return jnp.sum((jnp.sum(versine) + _one_to_n(x) * versine - jnp.sin(x)) ** 2)


def variably_dimensioned(x: Array) -> Array:
    s = jnp.sum(_one_to_n(x) * (x - 1))
    return jnp.sum((x - 1) ** 2) + s**2 + s**4


def watson(x: Array) -> Array:
    t, degree = np.arange(1, 30)[:, None] / 29, np.arange(x.size)
    polynomial = jnp.matmul(_constant(t**degree, x), x, precision="highest")
    derivative = jnp.matmul(_constant(degree * t ** (degree - 1), x), x, precision="highest")
    return jnp.sum((derivative - polynomial**2 - 1) ** 2) + x[0] ** 2 + (x[1] - x[0] ** 2 - 1) ** 2


def white_holst(x: Array) -> Array:
    a, b = _blocks(x, 2)
    return jnp.sum(100 * (b - a**3) ** 2 + (1 - a) ** 2)


def wood(x: Array) -> Array:
    a, b, c, d = _blocks(x, 4)
    valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
    return jnp.sum(valleys + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1))
