"""Could f have been lowered materially from the point that a run returned? Nothing here uses jaxhybrid.

SciPy goes on from that point in float64, on the data that the run saw, in coordinates taken from the exact Hessian.
Its gain is material if it exceeds a share of f's size plus the noise of f, measured in the precision of the run.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize
from jax import Array
from jax.flatten_util import ravel_pytree

from benchmarks.models import cast
from benchmarks.models.model import Model

# The material share of f's size: a little under half the digits of each precision.
MATERIAL = {"float64": 1e-6, "float32": 1e-3}
# An error in f beyond this many material shares is no longer noise: the run has gone on into cancellation. The noise
# is capped there, or such a run would excuse itself.
_RUINED = 10

# The noise is sampled along a line, out to this many ulps of each unknown: enough to change every rounding inside f,
# and too few for f to bend more than a quartic can follow.
_ULPS, _DEGREE = 64, 4
# Whole ulps, so that x is not rounded off the line; spaced unevenly, or the roundings inside f would repeat.
_OFFSETS = np.random.default_rng(0).choice(np.arange(-_ULPS, _ULPS + 1), 32, replace=False)

# Up to this many unknowns the Hessian is cheap. The larger models are pictures, whose unknowns share one unit.
_DENSE = 200
# Near a minimum one round of a few steps is enough. The rest serve curved valleys, with a fresh Hessian each round.
_ROUNDS, _EVALUATIONS = 4, 200
# A first step moves no unknown by more than this share of its size, so that the search stays in the run's basin.
_REACH = 0.1
# A round that gains less than this share of a material gain ends the search.
_IDLE = 1e-3


class Finding(NamedTuple):
    gain: float  # how much SciPy lowered f
    noise: float  # of f at the returned point
    allowed: float  # the largest gain that is not material
    fault: str  # why the point is no solution, or "" if it is one


class Judge:
    """The judge of one model, which compiles its functions once. `like` is any start of that model."""

    def __init__(self, model: Model, like: Any) -> None:
        exact = model.stable or model.fun

        def on_vector(fun: Callable[..., Array]) -> Callable[..., Array]:
            return lambda x, args: fun(ravel_pytree(cast(like, x.dtype))[1](x), *args)

        self._model = model
        self._as_run = jax.jit(on_vector(model.fun))
        self._exact = jax.jit(jax.value_and_grad(on_vector(exact)))
        # It is called a few times in each run, so optimising its code would cost more than it saves.
        self._hessian = jax.jit(jax.hessian(on_vector(exact)), compiler_options={"xla_backend_optimization_level": 0})

    def __call__(self, x0: Any, args: tuple[Any, ...], x: Any, reported: float) -> Finding:
        """Judge the point `x`, where a run from `x0` reported the value `reported`. The dtype is that of `x`."""
        start, point = _vector(x0), _vector(x)
        dtype, share = point.dtype.name, MATERIAL[point.dtype.name]
        if not (np.isfinite(reported) and np.isfinite(point).all()):
            return Finding(np.nan, np.nan, np.nan, "not finite")
        with jax.enable_x64(dtype == "float64"):
            scatter = self._scatter(point, args)

        with jax.enable_x64(True), np.errstate(all="ignore"):
            start, point, args = start.astype(float), point.astype(float), jax.device_put(cast(args, "float64"))
            f = float(self._exact(point, args)[0])
            # Where f can vanish, its size is at least the material share of its first value.
            least_size = share * abs(float(self._exact(start, args)[0])) if self._model.vanishes else 0
            size = max(abs(f - self._model.constant), least_size)
            ruin = _RUINED * share * size
            noise = max(min(scatter, ruin), float(np.spacing(np.array(max(size, abs(f)), dtype))))
            sizes = np.maximum(np.abs(point), np.abs(start))
            if self._model.least:
                gain = f - self._model.least(*map(np.asarray, args))
            else:
                origins = [point, _vector(self._model.truth(*args))] if self._model.truth else [point]
                gain = f - min(self._lowest(x, args, np.where(sizes > 0, sizes, 1), share * size) for x in origins)

        allowed = max(share, self._model.options.get("rtol", 0)) * size + noise
        if self._model.bottomless and self._model.bottomless(x):
            fault = "f falls without limit"
        elif not abs(reported - f) <= ruin:
            fault = f"f is really {f:.7g}"
        else:
            fault = "f can be lowered" if gain > allowed else ""
        return Finding(gain, noise, allowed, fault)

    def _scatter(self, x: np.ndarray, args: tuple[Any, ...]) -> float:
        """The range of f about a smooth curve near x: how far apart two values can lie by rounding alone."""
        direction = np.spacing(x) * np.random.default_rng(0).choice([-1, 1], x.size)
        values = np.array([float(self._as_run((x + t * direction).astype(x.dtype), args)) for t in _OFFSETS])
        if not np.isfinite(values).all():
            return 0.0
        values -= values[0]
        return float(np.ptp(values - np.polyval(np.polyfit(_OFFSETS, values, _DEGREE), _OFFSETS)))

    def _lowest(self, x: np.ndarray, args: Any, sizes: np.ndarray, material: float) -> float:
        """The lowest f that SciPy finds from x."""
        f = float(self._exact(x, args)[0])
        for _ in range(_ROUNDS):
            hessian = np.asarray(self._hessian(x, args)) if x.size <= _DENSE else None
            axes = _axes(hessian, sizes, material) if hessian is not None and np.isfinite(hessian).all() else None
            before, (x, f) = f, self._descend(x, f, args, axes, material)
            if not before - f > _IDLE * material:
                break
        return f

    def _descend(
        self, origin: np.ndarray, first: float, args: Any, axes: np.ndarray | None, material: float
    ) -> tuple[np.ndarray, float]:
        """One run of L-BFGS-B along `axes`, on f in units of a material gain: the lowest point seen, and its value."""
        best, lowest = origin, first

        def evaluate(z: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best, lowest
            x = origin + (z if axes is None else axes @ z)
            f, g = map(np.asarray, self._exact(x, args))
            if not (np.isfinite(f) and np.isfinite(g).all()):
                return 1.0, np.zeros_like(z)  # L-BFGS-B gives up at NaN, but steps back from a higher value
            if f < lowest:
                best, lowest = x, float(f)
            return (f - first) / material, (g if axes is None else g @ axes) / material

        limits = {"ftol": 0, "gtol": 0, "maxfun": _EVALUATIONS, "maxcor": 30}  # only rounding or the budget ends it
        scipy.optimize.minimize(evaluate, np.zeros_like(origin), jac=True, method="L-BFGS-B", options=limits)
        return best, lowest


def _axes(hessian: np.ndarray, sizes: np.ndarray, material: float) -> np.ndarray:
    """Conjugate steps, as columns. Each changes f by about `material`, unless that would go beyond `_REACH`."""
    # Each unknown gets its own unit first, or the largest curvatures would drown the others' eigenvalues.
    units = 1 / np.sqrt(np.abs(np.diag(hessian)) / material + (_REACH * sizes) ** -2)
    curvatures, directions = np.linalg.eigh(units[:, None] * hessian * units / material)
    steps = units[:, None] * directions
    return steps / np.sqrt(np.abs(curvatures) + np.sum((steps / (_REACH * sizes[:, None])) ** 2, axis=0))


def _vector(tree: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])
