"""The solver as an optax optimiser. Pickles of format 1 look for `OptaxState` here."""

from jaxhybrid.interop._optax.optimiser import as_optax
from jaxhybrid.interop._optax.state import OptaxState, best_params

__all__ = ["OptaxState", "as_optax", "best_params"]
