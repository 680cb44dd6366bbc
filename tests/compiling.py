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
