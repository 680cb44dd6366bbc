"""The data of a fit: checking them, and weighing the residuals by their errors."""

import dataclasses
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhybrid._tracing.rounding import refuse_rounded
from jaxhybrid._util.trees import has_tracer, is_array, is_local, is_number, is_series


class Data(NamedTuple):
    """What the residuals need. In a batch, some fields have a leading axis."""

    x: Any
    y: Any
    sigma: Any = None  # of each point; inf for one that is masked
    whitener: Any = None  # for correlated errors: the inverse of the lower Cholesky factor of their covariance

    @property
    def is_used(self) -> Any:
        """Which points are not masked, for a single fit."""
        library = library_for(self.sigma)
        return library.broadcast_to(True if self.sigma is None else self.sigma < np.inf, np.shape(self.y))


def library_for(arrays: Any) -> Any:
    """NumPy if it can read these arrays, since JAX would compile a program for each operation."""
    return np if all(map(is_local, jax.tree.leaves(arrays))) else jnp


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Misfit:
    """The residuals of a model: (y − model) / σ. A masked point has none."""

    model: Callable[[Any, Any], Any]

    def __call__(self, p: Any, data: Data) -> Array:
        values = self.model(p, data.x)
        if not (is_array(values) or is_number(values)):
            raise TypeError(f"`model` must return an array like `y`, not a {type(values).__name__}.")
        if jnp.shape(values) not in ((), data.y.shape):
            raise ValueError(_mismatch(jnp.shape(values), data.y.shape))
        if data.sigma is None:
            return data.y - values
        is_used = jnp.broadcast_to(data.sigma < jnp.inf, data.y.shape)
        differences = jnp.where(is_used, data.y - values, 0)
        if data.whitener is not None:
            return data.whitener @ differences
        return differences / jnp.broadcast_to(data.sigma, data.y.shape)


def _mismatch(given: tuple[int, ...], wanted: tuple[int, ...]) -> str:
    text = f"`model` returns the shape {given}, but `y` has the shape {wanted}."
    if np.prod(given) == np.prod(wanted):
        return f"{text} If one of them is a column, flatten it with `ravel()`."
    return f'{text} For one fit to each row of `y`, pass `batched="y"`.' if given == wanted[1:] else text


def as_predictors(x: Any, name: str) -> Any:
    """A list, a pandas object or a tuple of numbers becomes an array. A dict or a tuple of those stays one."""

    def is_column(node: Any) -> bool:
        return type(node) is list or (type(node) is tuple and bool(node) and all(map(is_number, node)))

    def converted(leaf: Any) -> Any:
        return np.asarray(leaf) if is_column(leaf) or (hasattr(leaf, "to_numpy") and not is_array(leaf)) else leaf

    x = jax.tree.map(
        lambda leaf: jnp.asarray(leaf) if is_column(leaf) and has_tracer(leaf) else converted(leaf),
        x,
        is_leaf=is_column,
    )
    for path, leaf in jax.tree.leaves_with_path(x):
        if isinstance(leaf, np.ndarray):
            _require_numbers(leaf, name + jax.tree_util.keystr(path))
            refuse_rounded(name + jax.tree_util.keystr(path), leaf)
    return x


def with_floats(x: Any) -> Any:
    """A power of integers would overflow without a word."""
    return jax.tree.map(lambda leaf: leaf.astype(float) if _holds_integers(leaf) else leaf, x)


def has_integers(x: Any) -> bool:
    return any(map(_holds_integers, jax.tree.leaves(x)))


def _holds_integers(leaf: Any) -> bool:
    return is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.integer)


def _require_numbers(array: np.ndarray, name: str) -> None:
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"`{name}` must hold numbers, but its dtype is {array.dtype}. Convert it, as by `astype(float)`."
        )


def _as_measured(value: Any, name: str) -> Any:
    if isinstance(value, np.ma.MaskedArray):
        raise TypeError(f"`{name}` is a masked array. Pass its data, and give the masked points a `sigma` of inf.")
    if not is_array(value) or is_series(value):
        value = jnp.asarray(value) if has_tracer(value) else np.asarray(value)
    if isinstance(value, np.ndarray):
        _require_numbers(value, name)
    return value if jnp.issubdtype(value.dtype, jnp.inexact) else value.astype(float)


def checked_data(x: Any, y: Any, sigma: Any, batched: Collection[str]) -> Data:
    """What this process can read is checked. `batched` names those that have a leading axis."""
    y = _as_measured(y, "y")
    refuse_rounded("y", y)
    if y.ndim <= ("y" in batched) or not y.size:
        raise ValueError(
            f"`y` needs at least one point{' in each row' * ('y' in batched)}, but its shape is {y.shape}."
        )
    data = Data(as_predictors(x, "x"), y)
    if sigma is not None:
        shape = y.shape[1:] if "y" in batched else y.shape
        data = _with_errors(data, _as_measured(sigma, "sigma"), shape, "sigma" in batched)
    elif "sigma" in batched:
        raise ValueError("`batched` names `sigma`, but there is none.")
    _refuse_missing(data, batched)
    return data


def _with_errors(data: Data, sigma: Any, shape: tuple[int, ...], is_batched: bool) -> Data:
    own_shape = sigma.shape[1:] if is_batched else sigma.shape
    is_matrix = len(shape) == 1 and own_shape == shape * 2
    if jnp.iscomplexobj(sigma) or not (is_matrix or own_shape in ((), shape)):
        advice = ' For a `sigma` of each fit, add "sigma" to `batched`.' if own_shape[1:] == shape else ""
        raise ValueError(
            f"`sigma` must be a real number, an array like one fit's `y`, or the covariance matrix of a vector `y`. "
            f"But it has the shape {own_shape}, and that `y` has {shape}.{advice}"
        )
    library = library_for(sigma)
    sizes = library.diagonal(sigma, axis1=-2, axis2=-1) if is_matrix else sigma
    if library is np and not np.all(np.asarray(sizes) > 0):
        culprit = _first(~(np.asarray(sizes) > 0), "its diagonal" if is_matrix else "it")
        raise ValueError(
            f"`sigma` must be positive, but {culprit} is "
            "zero, negative or NaN. To leave a point out, give it a `sigma` of inf."
        )
    if not is_matrix:
        return data._replace(sigma=sigma)
    return data._replace(sigma=library.sqrt(sizes), whitener=_whitener(sigma, sizes < np.inf))


def _whitener(covariance: Any, is_used: Any) -> Any:
    """A masked point gets the row and the column of an identity."""
    library = library_for(covariance)
    are_used = is_used[..., :, None] & is_used[..., None, :]
    covariance = library.where(
        are_used, covariance, np.broadcast_to(np.eye(covariance.shape[-1], dtype=covariance.dtype), covariance.shape)
    )
    if library is jnp:
        return jnp.linalg.inv(jnp.linalg.cholesky(covariance))
    deviations = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    asymmetry = (covariance - covariance.mT) / deviations[..., :, None] / deviations[..., None, :]
    if not np.all(abs(asymmetry) <= np.finfo(covariance.dtype).eps ** 0.5):
        raise ValueError(
            "`sigma` is a matrix, and so must be the covariance of `y`. But it is not finite and symmetric."
        )
    try:
        return np.linalg.inv(np.linalg.cholesky(covariance))
    except np.linalg.LinAlgError:
        raise ValueError("`sigma` is the covariance matrix of `y`, and so must be positive definite.") from None


def _refuse_missing(data: Data, batched: Collection[str]) -> None:
    if library_for(data) is not np:
        return
    is_missing = ~np.isfinite(data.y)
    is_masked = np.isinf(0.0 if data.sigma is None else data.sigma)
    if is_missing.any():
        if "sigma" in batched and is_masked.ndim == 1:
            is_masked = is_masked.reshape(-1, *[1] * (data.y.ndim - ("y" in batched)))
        if (is_missing & ~is_masked).any():
            where = _first(is_missing & ~is_masked, "`y`")
            raise ValueError(f"{where} is NaN or inf. Drop that point, or give it a `sigma` of inf.")
    for path, leaf in () if is_masked.any() else jax.tree.leaves_with_path(data.x):
        if is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact) and np.isnan(leaf).any():
            where = _first(np.isnan(leaf), f"`x{jax.tree_util.keystr(path)}`")
            raise ValueError(f"{where} is NaN. Drop that point, or give it a `sigma` of inf.")


def _first(is_wrong: np.ndarray, name: str) -> str:
    index = np.unravel_index(np.argmax(is_wrong), is_wrong.shape)
    return f"{name} at index {', '.join(map(str, index))}" if index else name
