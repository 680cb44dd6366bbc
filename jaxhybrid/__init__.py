"""Hybrid quasi-Newton / conjugate-gradient minimisers for JAX."""

from jaxhybrid import curvature, directions, linesearch
from jaxhybrid._api.basinhopping import basinhopping
from jaxhybrid._api.cold_start import cold_start
from jaxhybrid._api.covariance import covariance
from jaxhybrid._api.least_squares import least_squares
from jaxhybrid._api.minimize import minimize
from jaxhybrid._api.multi_result import MultiResult
from jaxhybrid._api.multistart import multistart
from jaxhybrid._api.result import Result
from jaxhybrid._api.stepping import init, step
from jaxhybrid._batch.box import Box
from jaxhybrid._batch.minima import Basin
from jaxhybrid._drivers.history import History
from jaxhybrid._drivers.watch import Iterate
from jaxhybrid._fitting.fit import fit
from jaxhybrid._fitting.result import Fit
from jaxhybrid._methods.flavours import as_published, as_safeguarded
from jaxhybrid._methods.inverse_hessian import InverseHessian
from jaxhybrid._methods.method import Method
from jaxhybrid._methods.table import METHODS
from jaxhybrid._solver.descent.state import State
from jaxhybrid._solver.status import Status
from jaxhybrid._tracing.squares import SumOfSquares
from jaxhybrid.interop import as_optax, as_scipy

__version__ = "0.3.0"

__all__ = [
    "METHODS",
    "Basin",
    "Box",
    "Fit",
    "History",
    "InverseHessian",
    "Iterate",
    "Method",
    "MultiResult",
    "Result",
    "State",
    "Status",
    "SumOfSquares",
    "as_optax",
    "as_published",
    "as_safeguarded",
    "as_scipy",
    "basinhopping",
    "cold_start",
    "covariance",
    "curvature",
    "directions",
    "fit",
    "init",
    "least_squares",
    "linesearch",
    "minimize",
    "multistart",
    "step",
]
