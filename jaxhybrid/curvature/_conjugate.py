"""Conjugate pairs: the recurrence of conjugate gradients, applied to the pairs that a model learns from.

After Vlček and Lukšan (2013). With (s̄, ȳ) the pair that was stored last, b̄ = s̄ᵀȳ and b = sᵀy:

    α = sᵀȳ / b̄        β = s̄ᵀy / b̄        s̄₊ = s − α s̄        ȳ₊ = y − β ȳ        b₊ = s̄₊ᵀȳ₊ = b − αβ b̄

Then s̄₊ᵀȳ = s̄ᵀȳ₊ = 0, so a BFGS update keeps the last secant equation as well as the new one. On a quadratic α = β.
"""

from jax import Array

from jaxhybrid._arrays import dots, xp

# The plain pair is stored unless the corrected one keeps this share of its curvature, f is this close to a quadratic
# along the two steps, and the corrected step is no more than this many times as long. On
# `python -m benchmarks.fits` the second may be a hundred times larger without effect.
_LEAST_CURVATURE, _MOST_ASYMMETRY, _MOST_GROWTH = 1e-4, 0.01, 100.0


def conjugating(s: Array, y: Array, s_last: Array, y_last: Array, has_last: Array) -> tuple[Array, Array, Array]:
    """α, β and b₊. For a pair that is to stay plain they are 0, 0 and b."""
    b, b_last, s_y_last, s_last_y, ss, s_s_last, ss_last = dots(
        (s, y), (s_last, y_last), (s, y_last), (s_last, y), (s, s), (s, s_last), (s_last, s_last)
    )
    alpha, beta = s_y_last / b_last, s_last_y / b_last
    b_new, ss_new = b - alpha * beta * b_last, ss - 2 * alpha * s_s_last + alpha * alpha * ss_last
    sound = has_last & (b > 0) & (b_new > _LEAST_CURVATURE * b) & (ss_new <= _MOST_GROWTH**2 * ss)
    sound &= (alpha - beta) ** 2 * b_last <= _MOST_ASYMMETRY * b_new
    return xp.where(sound, alpha, 0), xp.where(sound, beta, 0), xp.where(sound, b_new, b)
