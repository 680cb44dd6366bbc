"""Learn a controller's costs from its manoeuvres, by differentiating a batch of control problems.

A pendulum is brought to rest from many angles by a motor of limited torque. Its equations of motion are constraints.

    python examples/learn_costs.py [picture.png]
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import jaxhybrid as jh

STEPS = 12
SECONDS = 0.25  # of each step
TRUE_COSTS = np.array([0.5, 0.1])  # of speed and of torque, beside that of the angle

Plan = dict[str, Array]


def cost(plan: Plan, _: Array, costs: Array) -> Array:
    return jnp.sum(plan["angle"] ** 2 + costs[0] * plan["speed"] ** 2 + costs[1] * plan["torque"] ** 2)


def dynamics(plan: Plan, first_angle: Array, _: Array) -> Plan:
    """By how much each step misses the equations of motion."""
    angle = jnp.append(first_angle, plan["angle"][:-1])
    speed = jnp.append(0, plan["speed"][:-1])
    return {
        "speed": plan["speed"] - speed - SECONDS * (plan["torque"] - jnp.sin(angle)),
        "angle": plan["angle"] - angle - SECONDS * plan["speed"],
    }


def manoeuvres(first_angles: Array, costs: Array) -> jh.Result:
    def best(first_angle: Array) -> jh.Result:
        guess = {name: jnp.zeros(STEPS) for name in ("angle", "speed", "torque")}
        return jh.minimize(cost, guess, (first_angle, costs), zero=dynamics, lower={"torque": -1}, upper={"torque": 1})

    return jax.vmap(best)(first_angles)


def draw(picture: str, observed: Array, guessed: Array, learned: Array) -> None:
    figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    seconds = SECONDS * np.arange(1, STEPS + 1)
    styles = {
        "observed": (observed, "k."),
        "by the guessed costs": (guessed, "C1:"),
        "by the learned costs": (learned, "C0"),
    }
    for label, (angles, style) in styles.items():
        ax.plot(seconds, angles.T, style)[0].set_label(label)
    ax.set(xlabel="seconds", ylabel="angle")
    ax.legend()
    figure.savefig(picture, dpi=85)
    plt.close(figure)


def main(picture: str | None = None, count: int = 6) -> Array:
    first_angles = jnp.linspace(-1.5, 1.2, count)

    @jax.jit
    def angles(log_costs: Array) -> Array:
        return manoeuvres(first_angles, jnp.exp(log_costs)).x["angle"]

    observed = angles(jnp.log(TRUE_COSTS))
    guess = jnp.zeros(2)
    res = jh.least_squares(lambda log_costs: angles(log_costs) - observed, guess, rtol=1e-4)
    print(f"The true costs are {TRUE_COSTS}, and the learned ones {jnp.exp(res.x)}.")
    if picture:
        draw(picture, observed, angles(guess), angles(res.x))
    return jnp.exp(res.x)


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else None)
