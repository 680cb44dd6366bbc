"""Whose code a custom derivative rule runs. In doubt it is the user's: that costs a trace, never an answer."""

import functools
import inspect
import os
import types
from typing import Any

import jax
from jax.interpreters import ad

from jaxhybrid._tracing.jaxprs import equations, hides_functions

JAX_SOURCE = os.path.join(os.path.dirname(jax.__file__), "_src")
# JAX's mathematical functions. Its other rules, such as that of `custom_root`, run code that they were given.
_MATHEMATICS = tuple(
    os.path.join(JAX_SOURCE, folder, "") for folder in ("lax", "nn", "numpy", "ops", "scipy", "third_party")
)
_CONTROL_FLOW = os.path.join(JAX_SOURCE, "lax", "control_flow")


def has_outside_rules(jaxpr: Any) -> bool:
    """Whether it has a derivative rule other than JAX's own, which read nothing but their arguments."""
    return any(map(_may_have_outside_rule, equations(jaxpr)))


def _may_have_outside_rule(equation: Any) -> bool:
    if equation.primitive.name.startswith("custom_"):
        return not is_settled(equation)
    return hides_functions(equation) or _is_foreign(equation.primitive)


@functools.lru_cache(maxsize=1024)
def _is_foreign(primitive: Any) -> bool:
    """Whether another library, or the user, has written the derivative of this operation."""

    def is_foreign(rule: Any) -> bool:
        if isinstance(rule, functools.partial):
            return is_foreign((rule.func, *rule.args))
        if isinstance(rule, tuple):
            return any(map(is_foreign, rule))
        return callable(rule) and not str(inspect.unwrap(rule).__module__).startswith(("jax.", "jaxhybrid."))

    return is_foreign(ad.primitive_jvps.get(primitive))


def is_settled(equation: Any) -> bool:
    """Whether the derivative of this custom operation follows from the program, whatever else changes."""
    if equation.primitive.name == "custom_linear_solve":  # its functions are traced, and part of the program
        return True
    source = rule_source(equation)
    if JAX_SOURCE not in source:
        return False
    if _is_mathematics(source):
        return True
    rules = _given_to_defjvps(equation.params["jvp_jaxpr_fun"])
    return bool(rules) and all(
        isinstance(rule, types.FunctionType) and _is_mathematics(rule.__code__.co_filename) for rule in rules
    )


def rule_source(equation: Any) -> str:
    """The name, the file and the line of a `custom_jvp`'s rule."""
    info = getattr(equation.params.get("jvp_jaxpr_fun"), "debug_info", None)
    return getattr(info, "func_src_info", None) or ""


def _is_mathematics(source: str) -> bool:
    return any(folder in source for folder in _MATHEMATICS) and _CONTROL_FLOW not in source


def _given_to_defjvps(rule: Any) -> list[Any]:
    """The functions that `defjvps` made this rule of, found in the closures of JAX's wrappers; else nothing."""
    waiting, seen = [rule], set()
    while waiting:
        wrapper = waiting.pop()
        function = wrapper.f if type(wrapper).__name__ == "WrappedFun" else wrapper
        if not isinstance(function, types.FunctionType) or function in seen:
            continue
        seen.add(function)
        if not function.__code__.co_filename.startswith(JAX_SOURCE):
            return []
        try:
            held = [cell.cell_contents for cell in function.__closure__ or ()]
        except ValueError:  # a variable that is not set
            return []
        if ".defjvps." in function.__qualname__:
            return [given for value in held if isinstance(value, tuple) for given in value if given is not None]
        waiting += held
    return []
