"""Tune a classifier's L2 weight by the gradient of the validation loss, taken through the fit.

Data, as bundled with scikit-learn: Breast Cancer Wisconsin (Wolberg, Street and Mangasarian).

    python examples/tune_regularisation.py [picture.png]
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import StandardScaler

import jaxhybrid as jh

Data = tuple[np.ndarray, np.ndarray]


def load(features: int) -> tuple[Data, Data]:
    """The training half and the validation half."""
    x, y = load_breast_cancer(return_X_y=True)
    train, held, train_labels, held_labels = train_test_split(x[:, :features], y, test_size=0.5, random_state=0)
    scaler = StandardScaler().fit(train)
    return (scaler.transform(train), train_labels), (scaler.transform(held), held_labels)


def log_loss(params: dict[str, Array], data: Data) -> Array:
    features, labels = data
    logits = features @ params["weights"] + params["bias"]
    return jnp.mean(jnp.logaddexp(0, logits) - labels * logits)


def training_loss(params: dict[str, Array], log_weight: Array, train: Data) -> Array:
    return log_loss(params, train) + jnp.exp(log_weight) * jnp.sum(params["weights"] ** 2) / 2


def validation_loss(log_weight: Array, train: Data, held: Data) -> Array:
    """Differentiable in `log_weight`, since the inner solve's `x` is."""
    start = {"weights": jnp.zeros(train[0].shape[1]), "bias": 0.0}
    return log_loss(jh.minimize(training_loss, start, (log_weight, train)).x, held)


def main(picture: str | None = None, features: int = 30) -> jh.Result:
    data = load(features)
    res = jh.minimize(validation_loss, 0.0, data, gtol=1e-6, max_step=2.0, history="x")
    assert res.history is not None
    print(f"{res.message}\nweight {jnp.exp(res.x):.3g} after {res.nfev} fits")
    print(f"validation loss {res.fun:.4f}, from {res.history.fun[0]:.4f} at weight 1")

    if picture:
        weights = np.logspace(-5, 0.3, 60)
        losses = jax.vmap(validation_loss, (0, None, None))(np.log(weights), *data)
        figure, ax = plt.subplots(figsize=(5.5, 3.4), layout="constrained")
        ax.semilogx(weights, losses, color="0.6", label="a grid of fits")
        ax.plot(np.exp(res.history.x), res.history.fun, "o", label="outer iterates")
        ax.plot(np.exp(res.x), res.fun, "*", markersize=14, label="tuned")
        ax.set(xlabel="L2 weight", ylabel="validation loss")
        ax.legend()
        figure.savefig(picture)
        plt.close(figure)
    return res


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(sys.argv[1] if sys.argv[1:] else None)
