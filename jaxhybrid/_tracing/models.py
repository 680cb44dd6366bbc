"""Which leaves of a model are its parameters, by the convention of the library that it was built with."""

import sys
from typing import Any

import jax
import jax.numpy as jnp

from jaxhybrid._util.trees import is_array

CONVENTIONS = "In an Equinox module only floating-point arrays are unknowns, and in one of Flax NNX only `nnx.Param`s."


def constants_of_models(tree: Any) -> list[bool]:
    """For each leaf, whether it lies in a model that would not train it."""
    flags: list[bool] = []
    for node in jax.tree.leaves(tree, is_leaf=_is_model):
        if _is_a(node, "flax.nnx", "Module"):
            for part in jax.tree.leaves(node, is_leaf=lambda part: _is_a(part, "flax.nnx", "Variable")):
                is_parameter = _is_a(part, "flax.nnx", "Param")
                flags += [not (is_parameter and _is_inexact_array(leaf)) for leaf in jax.tree.leaves(part)]
        elif _is_a(node, "equinox", "Module"):
            flags += [not _is_inexact_array(leaf) for leaf in jax.tree.leaves(node)]
        else:
            flags.append(False)
    return flags


def _is_model(node: Any) -> bool:
    return _is_a(node, "equinox", "Module") or _is_a(node, "flax.nnx", "Module")


def _is_a(node: Any, library: str, kind: str) -> bool:
    """A library that has not been imported has made no objects."""
    return isinstance(node, getattr(sys.modules.get(library), kind, ()))


def _is_inexact_array(leaf: Any) -> bool:
    return is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact)
