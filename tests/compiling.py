"""Watching what JAX compiles."""

import contextlib
import logging

import jax


@contextlib.contextmanager
def compilations():
    """The list of what JAX compiles meanwhile."""
    found, handler = [], logging.Handler()
    handler.emit = lambda record: found.extend([record.args[0]] if record.msg.startswith("Compiling") else [])
    logging.getLogger("jax").addHandler(handler)
    try:
        with jax.log_compiles():
            yield found
    finally:
        logging.getLogger("jax").removeHandler(handler)


def lowered(function, *args, platform):
    """The text of its program for a platform that this machine need not have."""
    return jax.jit(function).trace(*args).lower(lowering_platforms=(platform,)).as_text()


def products_in(text):
    """The lines of a lowered program that hold a product or a convolution."""
    return [line for line in text.splitlines() if "stablehlo.dot_general" in line or "stablehlo.convolution" in line]
