"""Train an Equinox autoencoder. The module goes in whole, activation functions included: no `eqx.partition`.

Data, as bundled with scikit-learn: Wine (Forina et al.).

    python examples/equinox_model.py [picture.png]
"""

import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from jax import Array
from sklearn.datasets import load_wine
from sklearn.decomposition import PCA
from sklearn.preprocessing import scale

import jaxhybrid as jh


class Autoencoder(eqx.Module):
    encode: eqx.nn.MLP
    decode: eqx.nn.MLP

    def __init__(self, features: int, width: int, key: Array) -> None:
        first, second = jax.random.split(key)
        self.encode = eqx.nn.MLP(features, 2, width, depth=1, activation=jnp.tanh, key=first)
        self.decode = eqx.nn.MLP(2, features, width, depth=1, activation=jnp.tanh, key=second)


def loss(model: Autoencoder, wines: Array) -> tuple[Array, Array]:
    """The penalised loss, and the mean squared error alone."""
    error = jnp.mean((jax.vmap(lambda wine: model.decode(model.encode(wine)))(wines) - wines) ** 2)
    decay = sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(model) if eqx.is_array(leaf))
    return error + 1e-3 * decay, error


def main(picture: str | None = None, width: int = 8) -> tuple[jh.Result, float]:
    wines, cultivars = load_wine(return_X_y=True)
    wines = scale(wines)

    model = Autoencoder(wines.shape[1], width, jax.random.key(0))
    res = jh.minimize(loss, model, (wines,), has_aux=True)
    linear = 1 - PCA(2).fit(wines).explained_variance_ratio_.sum()
    print(f"{res.message}\nmean squared error {res.aux:.3f} after {res.nit} iterations; PCA leaves {linear:.3f}")

    if picture:
        codes = jax.vmap(res.x.encode)(wines)
        figure, ax = plt.subplots(figsize=(5, 3.6), layout="constrained")
        for cultivar, marker in enumerate("os^"):
            ax.plot(*codes[cultivars == cultivar].T, marker, markersize=4, label=f"cultivar {cultivar + 1}")
        ax.set(xlabel="first code", ylabel="second code")
        ax.legend()
        figure.savefig(picture)
        plt.close(figure)
    return res, linear


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else None)
