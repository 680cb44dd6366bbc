"""A maximum-likelihood fit with standard errors from the true Hessian, checked against their closed form.

Data, as bundled with scikit-learn: Diabetes (Efron, Hastie, Johnstone and Tibshirani), in its raw units.

    python examples/maximum_likelihood.py [picture.png]
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array
from sklearn.datasets import load_diabetes

import jaxhybrid as jh


def load(features: int) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The names of the parameters, the design matrix and the outcome."""
    data = load_diabetes(scaled=False)
    design = np.column_stack([np.ones(len(data.target)), data.data[:, :features]])
    return ["intercept", *data.feature_names[:features], "log σ"], design, data.target


def negative_log_likelihood(theta: Array, design: Array, outcome: Array) -> Array:
    """Of a linear model with Gaussian noise. θ holds the coefficients, then log σ."""
    return -jnp.sum(jax.scipy.stats.norm.logpdf(outcome, design @ theta[:-1], jnp.exp(theta[-1])))


def closed_form(design: np.ndarray, outcome: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """θ and its standard errors, by least squares."""
    coefficients = np.linalg.lstsq(design, outcome)[0]
    variance = np.mean((outcome - design @ coefficients) ** 2)
    variances = np.append(variance * np.diag(np.linalg.inv(design.T @ design)), 1 / (2 * len(outcome)))
    return np.append(coefficients, np.log(variance) / 2), np.sqrt(variances)


def main(picture: str | None = None, features: int = 10) -> tuple[jh.Result, Array]:
    names, design, outcome = load(features)
    start = np.append(np.zeros(features + 1), np.log(outcome.std()))
    res = jh.minimize(negative_log_likelihood, start, (design, outcome))
    # Not `res.hess_inv`: that is the solver's working estimate, and need not be near the true inverse.
    cov = jh.covariance(negative_log_likelihood, res, (design, outcome))
    print(f"{res.message}\n\nx holds {', '.join(names)}.\n\n{cov}")

    errors, (theta, expected) = cov.stderr, closed_form(design, outcome)
    print("\nLargest relative difference from the closed form:")
    print(f"estimates {np.abs(res.x / theta - 1).max():.0e}, errors {np.abs(errors / expected - 1).max():.0e}")

    if picture:
        spread = design[:, 1:].std(axis=0)
        figure, ax = plt.subplots(figsize=(5.5, 3.4), layout="constrained")
        ax.axvline(0, color="0.7")
        ax.errorbar(res.x[1:-1] * spread, names[1:-1], xerr=1.96 * errors[1:-1] * spread, fmt="o", capsize=3)
        ax.set(xlabel="effect of one standard deviation, with its 95% interval")
        ax.invert_yaxis()
        figure.savefig(picture)
        plt.close(figure)
    return res, errors


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(sys.argv[1] if sys.argv[1:] else None)
