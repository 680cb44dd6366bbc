"""Add a conjugate-gradient coefficient, and benchmark it against Hager and Zhang's and Fletcher and Reeves's."""

import jax

import jaxhybrid as jh
from jaxhybrid import bench


def rmil(k: jh.directions.Step) -> jax.Array:
    """β = gᵀy / ‖d₋‖². A `Step` has g, g_prev, d_prev, y, s and alpha."""
    return (k.g @ k.y) / (k.d_prev @ k.d_prev)


# In `cg`, β decides the direction. In a safeguarded hybrid it only turns a term of weight 1e-4, and would not show.
methods: dict[str, str | jh.Method] = {
    "cg": "cg",
    "cg-fr": "cg-fr",
    "cg-rmil": jh.as_safeguarded("cg", coefficient=rmil),
}
runs = bench.run(methods, "1999", progress=True)  # the 1999 paper's four problems, from three starts each
print(bench.table(runs))
