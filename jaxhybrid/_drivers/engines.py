"""The two ways to make the passes of an eager run. Both begin it, run a stretch of it, and make a result of its end."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhybrid._arrays import on_numpy
from jaxhybrid._drivers import costs
from jaxhybrid._drivers.loop import Inputs, Loop
from jaxhybrid._drivers.passes import Carry, Until, is_going
from jaxhybrid._solver.transition import next_point
from jaxhybrid._tracing import cache
from jaxhybrid._tracing.objective import Objective
from jaxhybrid._util.transfers import on_device_of, on_host

End = Callable[[Loop, Inputs, Carry], Any]  # written in `xp`, so that either way can run it

# A first answer is mostly the wait for the objective to compile. These cut that to a fifth on JAX 0.10, and to a half
# on 0.12, which lacks the older emitters. An evaluation then takes up to twice as long.
_HASTY: dict[str, Any] = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    _HASTY |= {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}


class OnNumPy:
    """NumPy runs the transition, and only the objective is compiled."""

    def __init__(self, loop: Loop) -> None:
        self.loop, self._evaluate = loop, for_numpy(_packed, loop.objective)

    def begin(self, inputs: Inputs) -> tuple[Inputs, Carry]:
        params = on_device_of(inputs, inputs.params)
        with on_numpy():
            prepared, carry = _begin(self.loop, on_host(inputs._replace(params=[])))
        return prepared._replace(params=params), carry

    def run(self, inputs: Inputs, carry: Carry, until: Until) -> Carry:
        loop, objective = self.loop, self.loop.objective
        with on_numpy():
            x = objective.as_seen(next_point(carry.state)) if is_going(carry.state, until) else None
        while x is not None:
            packed, aux = self._evaluate(x, inputs.params)
            packed = np.asarray(packed)
            with on_numpy():
                carry = loop.answered(inputs.method, inputs.rules, carry, until, x, packed[-1], packed[:-1], aux)
                x = objective.as_seen(next_point(carry.state)) if is_going(carry.state, until) else None
        return carry

    def end(self, end: End, inputs: Inputs, carry: Carry, status: int) -> Any:
        with on_numpy():
            return _end(self.loop, end, inputs, carry, np.int32(status))


def for_numpy(function: Callable[..., Any], objective: Objective, evaluations: int = 1) -> Callable[..., Any]:
    """`function(objective, ...)`, compiled for calls from Python. It is about as dear as this many evaluations."""
    hasty = costs.is_cheap(objective, evaluations) and jax.default_backend() == "cpu"
    program = functools.partial(function, objective)
    build = functools.partial(jax.jit, program, compiler_options=_HASTY if hasty else None)
    return cache.ALONE.get((objective, function), build) if objective.kept else build()


def _packed(objective: Objective, x: Array, params: list[Any]) -> tuple[Array, Any]:
    """g and f as one vector, since each transfer has a fixed cost; and aux, with the types that a loop gives it."""
    _, f, g, aux = objective(x, params)
    return jnp.append(g, f), jax.tree.map(lambda leaf, like: jnp.asarray(leaf, like.dtype), aux, objective.outputs[2])


class Compiled:
    """The `while_loop` makes the passes. Nothing is compiled until it is called."""

    def __init__(self, loop: Loop) -> None:
        self._begin = jax.jit(functools.partial(_begin, loop))
        self.run = jax.jit(functools.partial(_stretch, loop))
        self._end = jax.jit(functools.partial(_end, loop), static_argnums=0)

    def begin(self, inputs: Inputs) -> tuple[Inputs, Carry]:
        prepared, carry = self._begin(inputs)
        # NumPy arrays would be transferred again for each stretch.
        return prepared._replace(params=on_device_of(inputs, inputs.params)), carry

    def end(self, end: End, inputs: Inputs, carry: Carry, status: int) -> Any:
        return self._end(end, inputs._replace(params=[]), carry, np.int32(status))


def _begin(loop: Loop, inputs: Inputs) -> tuple[Inputs, Carry]:
    """What the passes need of the inputs, and the first state. So one compiled loop serves every kind of start."""
    prepared = loop.prepare(inputs)
    return Inputs(None, [], prepared.method, rules=prepared.rules), loop.begin(prepared)


def _stretch(loop: Loop, inputs: Inputs, carry: Carry, until: Until) -> Carry:
    return loop.as_one_kernel(loop.run, inputs)(inputs, carry, until)


def _end(loop: Loop, end: End, inputs: Inputs, carry: Carry, status: Any) -> Any:
    return end(loop, inputs, carry.ended(True, status))
