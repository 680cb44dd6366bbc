"""One multistart over several processes. Launch each with the same address and count, and its own rank:

    python examples/distributed.py 127.0.0.1:7654 2 0 &
    python examples/distributed.py 127.0.0.1:7654 2 1

Under Slurm or on a TPU pod, `jax.distributed.initialize()` needs no arguments.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxhybrid as jh


def styblinski_tang(x: jax.Array) -> jax.Array:
    """2ⁿ minima. The lowest is −39.166 n."""
    return jnp.sum(x**4 - 16 * x**2 + 5 * x) / 2


def main(address: str, processes: int, rank: int) -> None:
    jax.distributed.initialize(address, processes, rank, coordinator_bind_address=address)
    mesh = jax.make_mesh((jax.device_count(),), ("starts",))

    # Each process draws its own starts; together they are one array.
    mine = np.random.default_rng(rank).uniform(-5, 5, (512, 6)).astype(np.float32)
    starts = jax.make_array_from_process_local_data(jax.NamedSharding(mesh, jax.P("starts")), mine)

    many = jh.multistart(styblinski_tang, starts)
    print(f"process {rank}: the best of {len(starts)} runs on {mesh.size} devices is {many.best.fun:.3f}")
    jax.distributed.shutdown()


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
