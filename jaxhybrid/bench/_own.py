"""The parts of a method that the user wrote, whose names say nothing of what they do today."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhybrid._methods.method import Method
from jaxhybrid.curvature import Curvature, Pair
from jaxhybrid.directions import Step
from jaxhybrid.linesearch import Sample, Search

Call = tuple[Any, tuple[Any, ...]]  # a function and its arguments


def own_code(part: Any) -> Iterator[Any]:
    """The functions and the instances of classes from outside the package, at every depth."""
    if not (callable(part) or dataclasses.is_dataclass(part)):
        return
    if not str(getattr(part, "__module__", "")).startswith("jaxhybrid."):
        yield part
    elif dataclasses.is_dataclass(part) and not isinstance(part, type):
        for field in dataclasses.fields(part):
            yield from own_code(getattr(part, field.name))


def has_own_code(part: Any) -> bool:
    return bool(list(own_code(part)))


def calls(method: Method, n: int) -> Iterator[Call]:
    """Every call that a solve with n unknowns may make to a part that holds the user's code."""
    v: Any = jax.ShapeDtypeStruct((n,), np.float64)
    t: Any = jax.ShapeDtypeStruct((), np.float64)
    if has_own_code(method.direction):
        yield method.direction, (Step(v, v, v, t), v)
        yield method.direction.veto, (v, v, v)
    if has_own_code(method.search):
        search, trial = jax.eval_shape(lambda t: (Search.begin(t, t, t, t), Sample(t, t, t)), t)
        yield method.search.first_step, (t, t, t)
        yield method.search.accepts, (search, trial, t)
        yield method.search.retry, (search, trial, t)
    if has_own_code(method.curvature):
        yield from _calls_of_model(method.model, v, t)


def _calls_of_model(model: Curvature, v: Any, t: Any) -> Iterator[Call]:
    def H(x: jax.Array) -> Any:
        return jax.tree.map(jnp.asarray, model.init(x))  # arithmetic on a Python number would leave no trace

    yield lambda: (model.is_dense, model.is_limited, model.learns), ()
    yield lambda x, pair: model.update(H(x), pair), (v, Pair(v, v, v, v, v))
    yield lambda x, scale: model.reset(H(x), scale), (v, t)
    yield lambda x, diagonal: model.reset_to(H(x), diagonal), (v, v)
    yield lambda x, g: model.at(H(x), g), (v, v)
    yield lambda x, u: model.apply(H(x), u), (v, v)
