"""The stopping rule without a `gtol`. docs/stopping.md explains it, and has the evidence for each constant."""

from jaxhybrid._solver.check.stall import (
    FIRST_REASON,
    LOOKS_INSIDE_BOUNDS,
    STALLS_IN_NOISE,
    advice,
    after_pass,
    after_stall,
    after_step,
    takes,
)

__all__ = [
    "FIRST_REASON",
    "LOOKS_INSIDE_BOUNDS",
    "STALLS_IN_NOISE",
    "advice",
    "after_pass",
    "after_stall",
    "after_step",
    "takes",
]
