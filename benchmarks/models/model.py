"""What a model is, and the few tools that the families share."""

import functools
import importlib
import types
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from sklearn import datasets

Objective = Callable[..., Array]
Draw = tuple[Any, tuple[Any, ...]]  # x0 and args, in NumPy's float64; their shapes do not depend on the seed


class Model(NamedTuple):
    """`fun(x, *args)` as a user would write it, and `draw`, which makes one start and one data set.

    The fields from `least` on tell the judge what no numerical search can find out. The solver never sees them.
    """

    fun: Objective
    draw: Callable[[np.random.Generator], Draw]
    seeds: int = 20  # so that one run is 5% of a model's; costly models have fewer
    options: Mapping[str, Any] = types.MappingProxyType({})  # bounds, or a tolerance
    least: Callable[..., float] | None = None  # the minimum for these `args`, where a formula gives it
    vanishes: bool = False  # f can tend to 0, so that |f| is no measure of its size
    stable: Objective | None = None  # the same f, for a `fun` that cancels even in float64
    bottomless: Callable[[Any], bool] | None = None  # whether f falls without limit from this x
    truth: Callable[..., Any] | None = None  # for these `args`, a point in the basin that every run should reach
    constant: float = 0.0  # a term of f that is no part of its size


@functools.cache
def table(name: str) -> Any:
    """A data set that statsmodels ships, as a data frame."""
    return importlib.import_module(f"statsmodels.datasets.{name}").load_pandas().data


@functools.cache
def labelled(name: str, **options: bool) -> tuple[np.ndarray, np.ndarray]:
    """A data set that scikit-learn ships: features and targets."""
    return getattr(datasets, f"load_{name}")(return_X_y=True, **options)


@functools.cache
def photograph() -> np.ndarray:
    """scikit-learn's china.jpg (by danielbuechele, CC BY 2.0), 427 × 640, in grey levels from 0 to 1."""
    return datasets.load_sample_image("china.jpg").mean(axis=2) / 255


def patch(rng: np.random.Generator, side: int) -> np.ndarray:
    """A square from a random place in the photograph."""
    top, left = (rng.integers(length - side) for length in photograph().shape)
    return photograph()[top : top + side, left : left + side]


def resample(rng: np.random.Generator, *arrays: Any, rows: int | None = None) -> tuple[np.ndarray, ...]:
    """The same rows of each array, drawn with replacement."""
    chosen = rng.integers(len(arrays[0]), size=rows or len(arrays[0]))
    return tuple(np.asarray(array)[chosen] for array in arrays)


def with_intercept(columns: Any) -> np.ndarray:
    return np.column_stack([np.ones(len(columns)), columns])


def integrate(slope: Callable[[Array], Array], start: Array, dt: float, steps: int) -> Array:
    """The state after each step of the classical Runge-Kutta method."""

    def step(u: Array, _: None) -> tuple[Array, Array]:
        k1 = slope(u)
        k2 = slope(u + dt / 2 * k1)
        k3 = slope(u + dt / 2 * k2)
        k4 = slope(u + dt * k3)
        u = u + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return u, u

    return lax.scan(step, start, length=steps)[1]


def simulate(fun: Objective, *args: Any) -> np.ndarray:
    """A JAX function's value in float64, so that the data do not depend on the precision of the run."""
    with jax.enable_x64(True):
        return np.asarray(jax.jit(fun)(*args))
