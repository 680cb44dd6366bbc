"""Two fits to real data: a convex one checked against scikit-learn, and a non-convex one from many starts.

Data, as bundled with scikit-learn: Breast Cancer Wisconsin (Wolberg, Street and Mangasarian); Iris (Fisher).
"""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn.datasets import load_breast_cancer, load_iris
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import scale

import jaxhybrid as jh

Params = dict[str, Array]
CLUSTERS = 3


def timed(solve: Callable[..., Any], *args: Any) -> Any:
    """`solve(*args)`, with the time that a user waits for it."""
    start = time.perf_counter()
    result = jax.block_until_ready(solve(*args))
    print(f"     time: {time.perf_counter() - start:.2f} s to compile and run")
    return result


def logistic_loss(params: Params, features: Array, labels: Array) -> Array:
    logits = features @ params["weights"] + params["bias"]
    return jnp.sum(jnp.logaddexp(0, logits) - labels * logits) + jnp.sum(params["weights"] ** 2) / 2


def classify() -> float:
    """Fit the classifier, and return the largest difference from scikit-learn's coefficients."""
    features, labels = load_breast_cancer(return_X_y=True)
    features = scale(features)
    print("Logistic regression: {} breast tumours, {} features\n".format(*features.shape))
    start = {"weights": jnp.zeros(features.shape[1]), "bias": jnp.zeros(())}
    res = timed(jh.minimize, logistic_loss, start, (features, labels))
    print(res)

    peer = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(features, labels)
    theirs = {"weights": peer.coef_[0], "bias": peer.intercept_[0]}
    difference = max(float(jnp.max(jnp.abs(res.x[name] - theirs[name]))) for name in theirs)
    print(f"\nscikit-learn's Newton solver reaches {logistic_loss(theirs, features, labels):.10g}.")
    print(f"The coefficients differ by at most {difference:.1e}.")
    if not (res.success and difference < 1e-5):
        raise SystemExit("The two solvers disagree.")
    return difference


def log_joint(params: Params, flowers: Array) -> Array:
    """log p(flower, cluster) in a mixture of Gaussians with equal weights and diagonal covariances."""
    density = jax.scipy.stats.norm.logpdf(flowers[:, None], params["mean"][None], jnp.exp(params["log_sd"])[None])
    return density.sum(axis=2) - jnp.log(CLUSTERS)


def mixture_loss(params: Params, flowers: Array) -> Array:
    # A weak prior, without which a cluster could shrink onto one flower or drift away from them all.
    prior = params["mean"] ** 2 / 20 + params["log_sd"] + 0.05 * jnp.exp(-2 * params["log_sd"])
    return jnp.sum(prior) - jnp.sum(jax.nn.logsumexp(log_joint(params, flowers), axis=1))


def in_order(params: Params) -> Params:
    """The clusters by petal length, so that fits which only number them differently count as one."""
    order = jnp.argsort(params["mean"][:, 2])
    return {name: value[order] for name, value in params.items()}


def cluster(starts: int) -> list[jh.Basin]:
    """Fit the mixture, and return its distinct minima."""
    flowers, species = load_iris(return_X_y=True)
    flowers = scale(flowers)
    print(f"\n\nA mixture of {CLUSTERS} Gaussians: {len(flowers)} iris flowers, {starts} random starts\n")
    ones = jnp.ones((CLUSTERS, flowers.shape[1]))
    box = jh.Box(
        {"mean": -2 * ones, "log_sd": -ones}, {"mean": 2 * ones, "log_sd": 0 * ones}, starts, jax.random.key(0)
    )
    many = timed(jh.multistart, mixture_loss, box, (flowers,))
    print(many.runs)

    runs = dataclasses.replace(many.runs, x=jax.vmap(in_order)(many.runs.x))
    minima = dataclasses.replace(many, runs=runs).minima()
    print(
        f"\n{len(minima)} distinct minima:\n\n      loss   runs   cluster sizes   match with the species (1 is exact)"
    )
    for minimum in minima:
        clusters = np.argmax(log_joint(minimum.x, flowers), axis=1)
        sizes = "".join(f"{size:4}" for size in np.bincount(clusters, minlength=CLUSTERS))
        print(f"{minimum.fun:10.3f} {minimum.runs:6}   {sizes:>13}   {adjusted_rand_score(species, clusters):.2f}")
    return minima


def main(starts: int = 256) -> tuple[float, list[jh.Basin]]:
    return classify(), cluster(starts)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
