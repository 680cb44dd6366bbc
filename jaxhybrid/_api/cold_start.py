"""`cold_start`: the first carry of a loop of warm starts."""

from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp

from jaxhybrid._api.call import as_args, prepare_call
from jaxhybrid._api.constraints import refuse_constraints
from jaxhybrid._api.options import Options
from jaxhybrid._methods.inverse_hessian import InverseHessian
from jaxhybrid._tracing.layout import Layout


def cold_start(
    fun: Callable[..., Any], x0: Any, args: Any = (), **options: Unpack[Options]
) -> tuple[Any, InverseHessian]:
    """`x0` and a blank H, with the types that `res.x` and `res.hess_inv` of this call would have.

    Together they are the first carry of a `lax.scan` in which each solve starts from the last one's x and H. A solve
    that gets a blank `hess_inv0` begins as if it had none. The arguments are those of `minimize`, and only the shapes
    of `args` matter: `fun` is traced, but not evaluated.
    """
    refuse_constraints("cold_start", options, "Such a solve takes no H, so carry x alone.")
    layout, x = Layout.of(x0, "x0", fixed=options.get("fixed"))
    loop, inputs = prepare_call(fun, layout, x, as_args(args), options)
    objective = loop.objective
    model = loop.solver_of(inputs).curvature
    blank = jax.tree.map(jnp.zeros_like, model.init(objective.ravel(x)))
    return layout.tree(x), InverseHessian(model, blank, jnp.zeros((), objective.dtype), objective.layout)
