"""Train a Flax NNX classifier in float32. The module itself is the unknown, and `res.x` is the trained module.

Data, as bundled with scikit-learn: Optical Recognition of Handwritten Digits (Alpaydin and Kaynak).

    python examples/flax_nnx.py [picture.png]
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax
from flax import nnx
from jax import Array
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import jaxhybrid as jh
from jaxhybrid import plot


class Classifier(nnx.Module):
    def __init__(self, width: int, rngs: nnx.Rngs) -> None:
        self.hidden = nnx.Linear(64, width, rngs=rngs)
        self.output = nnx.Linear(width, 10, rngs=rngs)

    def __call__(self, images: Array) -> Array:
        return self.output(jnp.tanh(self.hidden(images)))


def loss(model: Classifier, images: Array, labels: Array) -> Array:
    decay = sum(jnp.sum(weights**2) for weights in jax.tree.leaves(model))
    return optax.softmax_cross_entropy_with_integer_labels(model(images), labels).mean() + 1e-4 * decay


def main(picture: str | None = None, width: int = 32, maxiter: int = 2000) -> tuple[jh.Result, float]:
    images, labels = load_digits(return_X_y=True)
    train, test, train_labels, test_labels = train_test_split(images.astype("float32") / 16, labels, random_state=0)

    model = Classifier(width, nnx.Rngs(0))
    res = jh.minimize(loss, model, (train, train_labels), gtol=1e-3, maxiter=maxiter, history=True)
    accuracy = float(jnp.mean(res.x(test).argmax(axis=1) == test_labels))
    print(f"{res.message}\nloss {res.fun:.4f} after {res.nit} iterations; accuracy {accuracy:.1%} on held-out digits")

    if picture:
        figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
        plot.convergence(res, y="fun", ax=left)
        plot.convergence(res, ax=right)
        figure.savefig(picture)
        plt.close(figure)
    return res, accuracy


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else None)
