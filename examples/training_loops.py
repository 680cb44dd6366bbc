"""The optimiser inside the training loops of NumPyro and Flax, which pass the loss but no function to evaluate it.

python examples/training_loops.py
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import Normal
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoDelta

import jaxhybrid as jh


def data() -> tuple[np.ndarray, np.ndarray]:
    """A regression on three columns of unlike sizes."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(200, 3)) * [0.1, 1, 10]
    return features, features @ [3, -2, 0.5] + 1 + rng.normal(size=200)


def regression(features: Array, y: Array) -> None:
    w = numpyro.sample("w", Normal(0, 10).expand([4]).to_event(1))
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", Normal(features @ w[:3] + w[3], 1), obs=y)


def in_numpyro(steps: int = 100) -> Array:
    """The mode of the posterior. `AutoDelta` draws nothing, so the loss is the same function at every step."""
    svi = SVI(regression, AutoDelta(regression), jh.as_optax(), Trace_ELBO())
    fit = svi.run(jax.random.key(0), steps, *data(), progress_bar=False)
    # These are NumPyro's unconstrained values.
    return svi.constrain_fn(jh.interop.best_params(fit.state))["w_auto_loc"]


def narrow(y: Array) -> None:
    """Its scale is not kept positive, so a trial may have a NaN loss."""
    numpyro.sample("y", Normal(0, numpyro.param("scale", 0.5), validate_args=False), obs=y)


def past_a_nan(steps: int = 100) -> Array:
    """After a NaN the optimiser tries a shorter step, if it gets to keep its state.

    So leave out `stable_update=True` and `optax.apply_if_finite`. They discard that state, and stay on the NaN.
    """
    svi = SVI(narrow, lambda y: None, jh.as_optax(), Trace_ELBO())
    fit = svi.run(jax.random.key(0), steps, jnp.array([-0.048, 0.048]), progress_bar=False, stable_update=False)
    return jh.interop.best_params(fit.state)["scale"]


def in_flax(steps: int = 100) -> Array:
    from flax import nnx  # here, so that NumPyro's loop runs without it

    model = nnx.Linear(3, 1, rngs=nnx.Rngs(0))
    optimiser = nnx.Optimizer(model, jh.as_optax(), wrt=nnx.Param)

    @nnx.jit
    def train(model: nnx.Linear, optimiser: nnx.Optimizer, features: Array, y: Array) -> None:
        loss, grads = nnx.value_and_grad(lambda model: jnp.mean((model(features)[:, 0] - y) ** 2))(model)
        optimiser.update(model, grads, value=loss)

    features, y = data()
    for _ in range(steps):
        train(model, optimiser, features, y)
    nnx.update(model, jh.interop.best_params(optimiser.opt_state))
    return jnp.append(model.kernel[...], model.bias[...])


if __name__ == "__main__":
    print("NumPyro:", in_numpyro())
    print("A scale:", past_a_nan())
    print("Flax:   ", in_flax())
