"""Add a conjugate-gradient coefficient, and benchmark it against the 2014 one and plain BFGS."""

import jax

import jaxhybrid as jh
from jaxhybrid import bench


def rmil(k: jh.directions.Step) -> jax.Array:
    """β = gᵀy / ‖d₋‖². A `Step` has g, g_prev, d_prev, y, s and alpha."""
    return (k.g @ k.y) / (k.d_prev @ k.d_prev)


methods: dict[str, str | jh.Method] = {
    "bfgs": "bfgs",
    "bfgs-cg": "bfgs-cg",
    "bfgs-rmil": jh.as_safeguarded("bfgs-cg", coefficient=rmil),
}
runs = bench.run(methods, "1999", progress=True)  # the 1999 paper's four problems, from three starts each
print(bench.table(runs))
