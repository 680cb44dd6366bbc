"""The solver behind the interfaces of other libraries.

`minimize` here replaces `jax.scipy.optimize.minimize`, and `curve_fit` replaces SciPy's.
"""

from jaxhybrid.interop._curve_fit import curve_fit
from jaxhybrid.interop._jax_scipy import minimize
from jaxhybrid.interop._optax import as_optax, best_params
from jaxhybrid.interop._scipy import as_scipy

__all__ = ["as_optax", "as_scipy", "best_params", "curve_fit", "minimize"]
