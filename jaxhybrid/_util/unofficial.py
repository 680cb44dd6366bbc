"""All that the package uses of JAX and XLA beyond their manuals. Any release may change these.

Each function has a test of its own in tests/tracing/test_unofficial.py, so that a failure there names what has
changed. None of them can make an import fail. What only saves time has a fallback, and the package runs without it.
"""

import functools
import importlib
import inspect
import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.ad_checkpoint import checkpoint_name


def _optional(module: str, name: str) -> Any:
    """None if this JAX lacks it."""
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None


# Tracers and types


def layers(value: Any) -> list[Any]:
    """A value that `grad` or `vmap` is working on outside `jit`, and each value beneath it."""
    beneath = getattr(value, "primal", getattr(value, "val", None)) if isinstance(value, jax.core.Tracer) else None
    return [value] if beneath is None else [value, *layers(beneath)]


def times_differentiated(value: Any) -> int:
    return sum(hasattr(layer, "primal") for layer in layers(value))


def is_batched(value: Any) -> bool:
    """Whether `vmap` is working on it, with no `jit` in between."""
    return any(getattr(layer, "batch_dim", None) is not None for layer in layers(value))


def value_beneath(tracer: Any) -> Any:
    """That of an eager `grad` or `jvp`. None if there is none to be had, as under `jit` or `vmap`."""
    return tracer.to_concrete_value()


def is_staging() -> bool:
    """Whether all work is being recorded, as inside `jit`. Under a bare `vmap` or `grad` it is not."""
    return isinstance(checkpoint_name(np.int32(0), "probe"), jax.core.Tracer)  # an operation that compiles nothing


def varying_axes(tree: Any) -> frozenset[Any]:
    """Inside `shard_map`, the axes of the mesh along which these arrays may differ."""
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in jax.tree.leaves(tree)))


# Reading programs


def is_program(value: Any) -> bool:
    """With or without the values of its constants. Older versions of JAX have a class for each."""
    return isinstance(value, _program_classes())


@functools.cache
def _program_classes() -> tuple[type, ...]:
    return tuple(filter(None, (_optional("jax.extend.core", name) for name in ("Jaxpr", "ClosedJaxpr"))))


def body_of(program: Any) -> Any:
    """Its variables and equations."""
    return getattr(program, "jaxpr", program)


def uses_named_axis(jaxpr: Any) -> bool:
    return any(type(effect).__name__ == "NamedAxisEffect" for effect in jaxpr.effects)


def context_of(equation: Any) -> Hashable:
    """The settings of JAX under which this operation was traced."""
    return equation.ctx


def hides_functions(equation: Any) -> bool:
    """Whether JAX expands this operation later, from functions that it holds: `custom_root`, from 0.11 on."""
    if equation.primitive.name != "call_hi_primitive":
        return False
    return any(map(callable, equation.params["_prim"].params.values()))


# Parameters that say nothing of what an operation computes. A custom derivative rule is Python code that a program
# only points to. Equinox's `flatten` is a scratch pad, filled from the other parameters.
IDLE_PARAMETERS = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
    "custom_lin": ("bwd",),
    "linear_solve": ("flatten",),
}
# JAX's records that have no public name, cannot change, and compare all that they hold.
_RECORDS = {"UnspecifiedValue", "Layout", "ManualAxisType", "FlatTree", "Effect", "PRNGImpl"}


def is_record(value: Any) -> bool:
    """Whether this parameter of an operation can be compared with `==`."""
    kind: Any = type(value)
    return bool(_family(kind) & _RECORDS)


def contents_of(value: Any) -> Any:
    """What another of JAX's private parameters holds, in lists and dicts. None if it is not known."""
    kind: Any = type(value)
    if "HiPrim" in _family(kind):  # an operation that JAX expands later
        return jax.tree.flatten(value.in_avals), value.params | _traced_functions(value)
    return vars(value) if "Tolerance" in _family(kind) else None


@functools.lru_cache(maxsize=256)
def _family(kind: type) -> frozenset[str]:
    """The names of one of JAX's classes and of its bases. Empty for any other class."""
    return frozenset(base.__name__ for base in kind.__mro__ if kind.__module__.startswith(("jax.", "jaxlib.")))


def _traced_functions(operation: Any) -> dict[str, Any]:
    """The programs of the functions that `custom_root` and its derivative hold, which are new objects at each trace."""
    match type(operation).__name__, operation.in_avals:
        case "CustomRoot", (solve_constants, root, f_constants, tangent_constants):
            arguments = {
                "f": (f_constants, root),
                "solve": (solve_constants, root),
                "tangent_solve": (tangent_constants, root, root),
            }
        case "_RootLinearMap", (f_constants, root, _):
            arguments = {"f": (f_constants, root)}
        case _:
            arguments = {}
    return {name: jax.make_jaxpr(operation.params[name])(*given) for name, given in arguments.items()}


def host_call(parameter: Any) -> tuple[Any, Any]:
    """The user's function in a parameter of a callback, and the structure of its arguments. Else itself and None."""
    if hasattr(parameter, "callback_func") and hasattr(parameter, "in_tree"):
        return parameter.callback_func, parameter.in_tree
    return parameter, None


def rule_source(equation: Any) -> str:
    """The name, the file and the line of a `custom_jvp`'s rule. Empty if they are not known."""
    info = getattr(equation.params.get("jvp_jaxpr_fun"), "debug_info", None)
    return getattr(info, "func_src_info", None) or ""


_SOURCE = os.path.join(os.path.dirname(jax.__file__), "_src")
_MATHEMATICS = [os.path.join(_SOURCE, folder, "") for folder in ("lax", "nn", "numpy", "ops", "scipy", "third_party")]
_CONTROL_FLOW = os.path.join(_SOURCE, "lax", "control_flow")


def has_rule_of_jax(equation: Any) -> bool:
    """Whether this `custom_jvp` is a mathematical function of JAX's, such as softplus, and runs no one else's code."""
    source = rule_source(equation)
    return any(folder in source for folder in _MATHEMATICS) and _CONTROL_FLOW not in source


@functools.lru_cache(maxsize=1024)
def has_foreign_derivative(primitive: Any) -> bool:
    """Whether another library, or the user, may have written the derivative of this operation."""

    def is_foreign(rule: Any) -> bool:
        if isinstance(rule, functools.partial):
            return is_foreign((rule.func, *rule.args))
        if isinstance(rule, tuple):
            return any(map(is_foreign, rule))
        return callable(rule) and not str(inspect.unwrap(rule).__module__).startswith(("jax.", "jaxhybrid."))

    rules = _optional("jax.interpreters.ad", "primitive_jvps")
    return rules is None or is_foreign(rules.get(primitive))


# Editing and running programs


def run_program(jaxpr: Any, constants: Sequence[Any], *inputs: Any) -> list[Any]:
    return jax.core.eval_jaxpr(jaxpr, constants, *inputs)


def changed(item: Any, **fields: Any) -> Any:
    """A copy of a program or of an equation, with other fields."""
    return item.replace(**fields)


def with_constants(jaxpr: Any, constants: list[Any]) -> Any:
    if hasattr(jaxpr, "with_consts"):
        return jaxpr.with_consts(constants)
    return _optional("jax.extend.core", "ClosedJaxpr")(jaxpr, constants)


def with_inputs_for(jaxpr: Any, places: Sequence[tuple[int, int]]) -> Any:
    """A program whose inputs are its constants, its own inputs, and then its operands at these (equation, operand)."""
    from jax.extend.core import Var

    inputs = {(i, j): Var(jaxpr.eqns[i].invars[j].aval) for i, j in places}
    equations = [
        equation.replace(invars=[inputs.get((i, j), atom) for j, atom in enumerate(equation.invars)])
        for i, equation in enumerate(jaxpr.eqns)
    ]
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars, *inputs.values()], eqns=equations)


def with_results(jaxpr: Any, wanted: list[bool]) -> Any:
    """A program that gives only these of its results. If it can be had, it also computes no others."""
    prune = _optional("jax.interpreters.partial_eval", "dce_jaxpr")
    if prune is None:
        return jaxpr.replace(outvars=[var for var, is_wanted in zip(jaxpr.outvars, wanted, strict=True) if is_wanted])
    return prune(jaxpr, wanted, instantiate=True)[0]


def expanded(function: Callable[..., Any], *operands: Any) -> Any:
    """The program of `function`, with its constants, in which no operation hides others."""
    return jax.jit(function).trace(*operands).lojax.jaxpr


# Operations of our own

Flat = Callable[..., list[Any]]


def new_operation(
    name: str,
    eager: Flat,
    types: Callable[..., Any],
    lowerings: Mapping[str | None, Flat],
    batched: Callable[..., Any] | None = None,
    jvp: Callable[..., Any] | None = None,
    transposed: Callable[..., Any] | None = None,
) -> Any:
    """An operation with a list of results, or None if this JAX has no way to make one.

    Each rule also gets the operation's parameters as keywords.

    Args:
        types: From the operands' types to those of the results, and the effects.
        lowerings: For each platform, or None for the rest, a function of JAX that takes its place.
        batched: From the operands and their batch axes, to the results with the batch first.
        jvp: From the operands and a dict of the tangents that are not zero, to the results and their tangents.
        transposed: From the cotangents, the operands and a dict of the types of the linear ones, to a dict of those.
    """
    try:
        from jax.extend.core import Primitive
        from jax.interpreters import ad, batching, mlir

        operation = Primitive(name)
        operation.multiple_results = True
        operation.def_impl(eager)
        operation.def_effectful_abstract_eval(types)
        for platform, function in lowerings.items():
            mlir.register_lowering(operation, mlir.lower_fun(function), platform=platform)
        if batched is not None:
            batching.fancy_primitive_batchers[operation] = functools.partial(_batched, operation, batched)
        if jvp is not None:
            ad.primitive_jvps[operation] = functools.partial(_jvp, jvp)
        if transposed is not None:
            ad.primitive_transposes[operation] = functools.partial(_transposed, transposed)
    except (ImportError, AttributeError, TypeError):
        return None
    return operation


def _batched(operation: Any, rule: Any, _: Any, operands: Any, axes: Any, **params: Any) -> tuple[list[Any], list[Any]]:
    if all(axis is None for axis in axes):
        results = operation.bind(*operands, **params)
        return results, [None] * len(results)
    results = rule(operands, axes, **params)
    return results, [0] * len(results)


def _jvp(rule: Any, operands: Any, tangents: Any, **params: Any) -> tuple[list[Any], list[Any]]:
    from jax.interpreters import ad

    varying = {i: tangent for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)}
    results, changes = rule(operands, varying, **params)
    return results, [ad.Zero(jax.typeof(c)) if c.dtype == jax.dtypes.float0 else c for c in changes]


def _transposed(rule: Any, cotangents: Any, *operands: Any, **params: Any) -> list[Any]:
    from jax.interpreters import ad

    linear = {i: operand.aval for i, operand in enumerate(operands) if ad.is_undefined_primal(operand)}
    found = rule(list(map(ad.instantiate_zeros, cotangents)), operands, linear, **params)
    return [found.get(i) for i in range(len(operands))]


# What only saves time

# The emitter of single kernels can abort the process, so they are asked for only in a series that was tested.
_NEWEST_WITH_KERNELS = (0, 12)


def has_single_kernels() -> bool:
    return jax.__version_info__[:2] <= _NEWEST_WITH_KERNELS and _metadata_setter() is not None


def as_single_kernel(result: Any) -> Any:
    """This result of a jitted call, with the request that XLA compile the whole call as one CPU kernel."""
    return _metadata_setter()(result, xla_cpu_small_call="true", inlineable="false")


def _metadata_setter() -> Any:
    return _optional("jax.experimental.xla_metadata", "set_xla_metadata")


# A first answer is mostly the wait for the objective to compile. These cut that to a fifth on JAX 0.10, and to a half
# on 0.12, which lacks the older emitters. An evaluation then takes up to twice as long.
_HASTY: dict[str, Any] = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    _HASTY |= {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}


def hastily_jitted(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit(function)` for a CPU, compiled without optimising if XLA takes the options for that."""
    program = jax.jit(function, compiler_options=_HASTY)

    def call(*args: Any) -> Any:
        nonlocal program
        try:
            return program(*args)
        except (RuntimeError, ValueError) as error:
            if not any(option in str(error) for option in _HASTY):
                raise
        program = jax.jit(function)
        return program(*args)

    return call


def at_one_location(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with all its operations recorded at the place of its call.

    A stack of its own for each operation of the transition costs XLA a tenth of its time to compile a solve.
    """
    current = _optional("jax.extend.source_info_util", "current")
    context = _optional("jax.extend.source_info_util", "user_context")
    if current is None or context is None or getattr(jax.config, "jax_disable_jit", False):
        return function

    def located(*args: Any) -> Any:
        with context(current().traceback):
            return function(*args)

    return located
