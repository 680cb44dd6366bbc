"""A choice between two programs, made when the platform is known: as they are lowered.

`lax.platform_dependent` traces both, which for a batch of solves takes seconds. Here only the one for the expected
platform is traced at once. The other stands as a single operation, and is traced if it is ever lowered or batched.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from jaxhybrid._arrays.sharding import is_on_cpu
from jaxhybrid._util import unofficial
from jaxhybrid._util.trees import same_precision

Flat = Callable[..., list[Any]]


def _now(*leaves: Any, function: Flat, types: Any) -> list[Any]:
    return function(*leaves)


_deferred = unofficial.new_operation("deferred", _now, lambda *_, function, types: (types, set()), {None: _now})


def by_platform(on_cpu: Callable[..., Any], elsewhere: Callable[..., Any], *args: Any) -> Any:
    """`on_cpu(*args)` or `elsewhere(*args)`, which give results of the same types.

    Neither may close over a traced value, and no derivative may reach `args`.
    """
    expects_cpu = is_on_cpu(args)
    likely, unlikely = (on_cpu, elsewhere) if expects_cpu else (elsewhere, on_cpu)
    closed, outputs = jax.make_jaxpr(lambda *args: likely(*args), return_shape=True)(*args)
    leaves, treedef = jax.tree.flatten(args)

    def expected(*leaves: Any) -> list[Any]:
        return unofficial.run_program(unofficial.body_of(closed), closed.consts, *leaves)

    @same_precision
    def other(*leaves: Any) -> list[Any]:
        return jax.tree.leaves(unlikely(*jax.tree.unflatten(treedef, leaves)))

    # Whoever handles an effect, such as a check or a named axis, must see it in both programs.
    unexpected = other if closed.effects or _deferred is None else _traced_later(other, tuple(closed.out_avals))
    cpu, default = (expected, unexpected) if expects_cpu else (unexpected, expected)
    return jax.tree.unflatten(jax.tree.structure(outputs), lax.platform_dependent(*leaves, cpu=cpu, default=default))


def _traced_later(function: Flat, types: tuple[Any, ...]) -> Flat:
    @jax.custom_batching.custom_vmap
    def later(*leaves: Any) -> list[Any]:
        return _deferred.bind(*leaves, function=function, types=types)

    @later.def_vmap
    def batched(size: Any, mapped: list[bool], *leaves: Any) -> tuple[list[Any], list[bool]]:
        axes = tuple(0 if is_mapped else None for is_mapped in mapped)
        return jax.vmap(function, axes, axis_size=size)(*leaves), [True] * len(types)

    return later
