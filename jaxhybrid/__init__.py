"""Hybrid quasi-Newton / conjugate-gradient minimisers for JAX."""

from jaxhybrid import curvature, directions, linesearch
from jaxhybrid._method import Method
from jaxhybrid._minima import Basin
from jaxhybrid._minimize import minimize
from jaxhybrid._multistart import MultiResult, multistart
from jaxhybrid._result import History, InverseHessian, Iterate, Result
from jaxhybrid._starts import Box
from jaxhybrid._state import State
from jaxhybrid._status import Status
from jaxhybrid._stepping import init, step
from jaxhybrid._table import METHODS, as_published, as_safeguarded
from jaxhybrid.interop import as_optax, as_scipy

__all__ = [
    "METHODS",
    "Basin",
    "Box",
    "History",
    "InverseHessian",
    "Iterate",
    "Method",
    "MultiResult",
    "Result",
    "State",
    "Status",
    "as_optax",
    "as_published",
    "as_safeguarded",
    "as_scipy",
    "curvature",
    "directions",
    "init",
    "linesearch",
    "minimize",
    "multistart",
    "step",
]
