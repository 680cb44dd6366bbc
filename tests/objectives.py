"""Objectives that several test modules use."""

import jax.numpy as jnp
from jax.extend.core import jaxprs_in_params


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def distance(x, target):
    return jnp.sum((x - target) ** 2)


def double_well(x):
    """Minima near ±1 in each unknown; the lowest has all near −1."""
    return jnp.sum((x**2 - 1) ** 2 + 0.1 * x)


def primitives(jaxpr):
    """The names of all operations in a program, nested ones included."""
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jaxprs_in_params(equation.params):
            yield from primitives(inner)
