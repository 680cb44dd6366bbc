"""The places in Python's source that JAX records for the operations of a program."""

from collections.abc import Callable
from typing import Any

from jax.extend import source_info_util

from jaxhybrid._util.trees import setting


def at_one_location(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with all its operations recorded at the place of its call.

    A stack of its own for each operation of the transition costs XLA a tenth of its time to compile a solve.
    """
    if setting("jax_disable_jit"):
        return function

    def located(*args: Any) -> Any:
        with source_info_util.user_context(source_info_util.current().traceback):
            return function(*args)

    return located
