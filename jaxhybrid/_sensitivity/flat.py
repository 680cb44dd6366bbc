"""Which eigenvalues of an equilibrated Hessian cannot be told from zero.

Derivatives need no more than this test. Standard errors begin with it, and then probe what it leaves in doubt.
"""

from jax import Array

from jaxhybrid._arrays import at_most, largest, norm, xp

# Eigenvalues below this many ε of the largest are lost in its rounding.
_RESOLVED = 16


def rounding_of(values: Array, eps: float) -> Array:
    """The diagonal is 1, and so the largest eigenvalue is at least that, unless the Hessian is zero."""
    return _RESOLVED * eps * xp.maximum(largest(values), 1)


def is_flat(values: Array, w: Array, x: Array, g: Array, eps: float) -> Array:
    """Which eigenvalues of W ∇²f W are zero, but for rounding or for what is left of the gradient.

    Along a symmetry that is curved, such as a rotation, the eigenvalue is about ‖g‖ over the radius.
    """
    from_gradient = at_most(10 * norm(w * g) / norm(x / w), eps**0.5)
    return abs(values) <= rounding_of(values, eps) + xp.where(norm(g) > 0, from_gradient, 0)
