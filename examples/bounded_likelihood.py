"""A likelihood with bounds, its standard errors, and a bootstrap in one `multistart`.

The investment of 11 firms over 20 years is a regression on their value and capital, plus a random effect of the firm,
one of the year, and noise. The three variances cannot be negative, and that of the years is close to zero.

Data, as bundled with statsmodels and in the public domain: Grunfeld's investment data, from his thesis, as recreated
by Kleiber and Zeileis (2008), "The Grunfeld Data at 50".

    python examples/bounded_likelihood.py
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from statsmodels.datasets import grunfeld

import jaxhybrid as jh

NAMES = ["intercept", "value", "capital", "firm variance", "year variance", "noise variance"]
# Without any noise the likelihood is not finite, so that bound lies a little above zero.
LOWER = {"coefficients": None, "variances": np.array([0, 0, 1e-6])}


def load() -> tuple[np.ndarray, np.ndarray]:
    """The regressors and the investment, each with a row for a firm and a column for a year."""
    table = grunfeld.load_pandas().data.sort_values(["firm", "year"]).assign(intercept=1.0)
    return table[NAMES[:3]].to_numpy().reshape(11, 20, 3), table["invest"].to_numpy().reshape(11, 20)


def negative_log_likelihood(p: dict[str, Array], design: Array, invest: Array) -> Array:
    """In a full table the residuals split into four independent Gaussian parts, so no matrix need be inverted."""
    firms, years = invest.shape
    firm, year, noise = p["variances"]
    residuals = invest - design @ p["coefficients"]
    mean = residuals.mean()
    by_firm, by_year = residuals.mean(1, keepdims=True) - mean, residuals.mean(0, keepdims=True) - mean
    parts = [  # the sum of squares, the degrees of freedom and the variance
        (firms * years * mean**2, 1, noise + years * firm + firms * year),
        (years * jnp.sum(by_firm**2), firms - 1, noise + years * firm),
        (firms * jnp.sum(by_year**2), years - 1, noise + firms * year),
        (jnp.sum((residuals - mean - by_firm - by_year) ** 2), (firms - 1) * (years - 1), noise),
    ]
    return sum(squares / variance + count * jnp.log(2 * jnp.pi * variance) for squares, count, variance in parts) / 2


def simulate(p: dict[str, Array], design: np.ndarray, count: int) -> np.ndarray:
    """`count` tables of investment, drawn from the model."""
    rng, (firms, years, _) = np.random.default_rng(0), design.shape
    shapes = (count, firms, 1), (count, 1, years), (count, firms, years)
    effects = (rng.normal(0, np.sqrt(variance), shape) for variance, shape in zip(p["variances"], shapes, strict=True))
    return design @ np.asarray(p["coefficients"]) + sum(effects)


def flat(p: dict[str, Any]) -> np.ndarray:
    """The parameters in the order of `NAMES`."""
    return np.concatenate([p["coefficients"], p["variances"]], axis=-1)


def main(resamples: int = 2000) -> tuple[jh.Result, dict[str, Array], jh.Result]:
    design, invest = load()
    start = {"coefficients": np.zeros(3), "variances": np.full(3, invest.var() / 3)}
    res = jh.minimize(negative_log_likelihood, start, (design, invest), lower=LOWER)
    errors = jh.covariance(negative_log_likelihood, res, (design, invest)).stderr

    # One start, with a leading axis of 1, serves every simulated table.
    starts, tables = jax.tree.map(lambda leaf: leaf[None], res.x), simulate(res.x, design, resamples)
    runs = jh.multistart(negative_log_likelihood, starts, (design, tables), args_axes=(None, 0), lower=LOWER).runs
    draws = flat(runs.x)[np.asarray(runs.success)]

    print(f"{res.message}\n\n{'':15}{'estimate':>12}{'std. error':>12}{'bootstrap':>12}{'2.5%':>12}{'97.5%':>12}")
    columns = flat(res.x), flat(errors), draws.std(axis=0), *np.percentile(draws, [2.5, 97.5], axis=0)
    for name, *row in zip(NAMES, *columns, strict=True):
        print(f"{name:15}" + "".join(f"{number:12.4g}" for number in row))
    at_zero = np.mean(draws[:, NAMES.index("year variance")] == 0)
    print(f"\n{len(draws)} of {resamples} refits converged. In {at_zero:.0%} of them the year variance is exactly 0.")
    return res, errors, runs


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
