"""Pictures of finished runs. Each function draws on `ax`, or on a new pyplot figure, and returns the axes.

matplotlib is imported only when something is drawn.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxhybrid._api.call import as_args
from jaxhybrid._api.multi_result import MultiResult
from jaxhybrid._api.result import Result
from jaxhybrid._batch.starts import split_starts
from jaxhybrid._drivers.history import History
from jaxhybrid._fitting.result import Fit
from jaxhybrid._tracing.layout import Layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["basins", "convergence", "fit", "path"]

Runs = Result | MultiResult

_ALONG = {"nit": "iterations", "nfev": "evaluations"}
_MEASURES = {"gnorm": "‖∇f‖", "fun": "f", "step": "step length"}
_GRID = 120  # points along each side of a contour plot
_POINTS_OF_CURVE = 400
_CONTOURS = 16
# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442")


def fit(fitted: Fit, *, errors: float = 2.0, ax: "Axes | None" = None) -> "Axes":
    """Draw the data and the fitted curve with its band, and in a strip beneath them the residuals.

    Args:
        fitted: What `jaxhybrid.fit` returned, for one real curve over one variable.
        errors: The half-width of the band, in standard errors of the curve.
    """
    if not isinstance(fitted, Fit):
        raise TypeError(f"`fitted` must be what `jaxhybrid.fit` returned, not a {type(fitted).__name__}.")
    data = fitted._data
    if fitted._batched or np.ndim(data.y) != 1 or np.iscomplexobj(data.y) or getattr(data.x, "ndim", None) != 1:
        raise ValueError("`fit` draws one real curve over one variable, so it needs a single fit with vectors x and y.")
    is_used = np.asarray(data.is_used)
    x = np.asarray(data.x)[is_used]
    bars = None if data.sigma is None else np.broadcast_to(data.sigma, is_used.shape)[is_used]
    grid = np.linspace(x.min(), x.max(), _POINTS_OF_CURVE)
    curve, stderr = (np.broadcast_to(part, grid.shape) for part in fitted.predict(grid))

    ax = _axes(ax)
    ax.errorbar(x, np.asarray(data.y)[is_used], bars, fmt=".", color="0.3", elinewidth=0.5, label="data")
    ax.plot(grid, curve, color=_COLOURS[0], label="fit", zorder=3)
    band = curve - errors * stderr, curve + errors * stderr
    ax.fill_between(grid, *band, color=_COLOURS[0], alpha=0.3, linewidth=0, label=f"± {errors:g} standard errors")
    ax.tick_params(labelbottom=False)
    ax.legend()

    strip = ax.inset_axes((0, -0.35, 1, 0.3), sharex=ax)
    strip.axhline(0, color=_COLOURS[0])
    strip.plot(x, np.asarray(fitted.residuals)[is_used], ".", color="0.3")
    strip.set(ylabel="residuals" if bars is None else "residuals / σ")
    return ax


def convergence(
    results: Runs | Sequence[Runs] | Mapping[Any, Runs],
    *,
    y: Literal["gnorm", "fun", "step"] = "gnorm",
    x: Literal["nit", "nfev"] = "nit",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw one curve for each run made with `history=True`, on a logarithmic scale unless a value is negative.

    Args:
        results: A result, a list of them, or a dict whose keys go in the legend. The runs of a batch or of a
            `multistart` share one colour.
        y: The gradient norm, the value, or the length of each step.
        x: Count iterations or evaluations.
    """
    for name, given, offered in (("y", y, _MEASURES), ("x", x, _ALONG)):
        if not isinstance(given, str) or given not in offered:
            raise ValueError(f"`{name}` must be one of {', '.join(map(repr, offered))}, not {given!r}.")
    if isinstance(results, Mapping):
        groups = [(str(key), _histories(runs, f"results[{key!r}]")) for key, runs in results.items()]
    elif isinstance(results, list | tuple) and not isinstance(results, History):
        groups = [("", _histories(runs, f"results[{index}]")) for index, runs in enumerate(results)]
    else:
        groups = [("", _histories(results, "results"))]
    if not groups:
        raise ValueError("`results` is empty: there is nothing to draw.")

    ax = _axes(ax)
    first = int(y == "step")  # no step leads to the start
    for label, histories in groups:
        style: dict[str, Any] = {"linewidth": 0.8, "alpha": 0.5} if len(histories) > 1 else {}
        for history in histories:
            along = np.arange(len(history.fun)) if x == "nit" else history.nfev
            marker = "o" if len(along) == first + 1 else ""
            (line,) = ax.plot(along[first:], getattr(history, y)[first:], label=label, marker=marker, **style)
            label, style = "", style | {"color": line.get_color()}

    drawn = np.concatenate([np.asarray(line.get_ydata(), float) for line in ax.lines] or [np.zeros(0)])
    drawn = drawn[np.isfinite(drawn)]
    ax.set(xlabel=_ALONG[x], ylabel=_MEASURES[y], yscale="log" if drawn.any() and drawn.min() >= 0 else "linear")
    ax.locator_params(axis="x", integer=True)
    if isinstance(results, Mapping):
        ax.legend()
    return ax


def path(fun: Callable[..., Any], result: Result, args: Any = (), *, ax: "Axes | None" = None) -> "Axes":
    """Draw the iterates of one run, made with `history="x"`, over the contours of `fun(x, *args)`.

    x is any pytree of two real unknowns, or one complex one. `fun` may return more after its value, as under
    `has_aux`. The contours are at quantiles of f, so that a narrow valley shows as well as its walls.
    """
    if not callable(fun):
        raise TypeError(f"`fun` must be the objective, not a {type(fun).__name__}. Call `path(fun, result)`.")
    histories = _histories(result, "result", record="'x'")
    if isinstance(result, MultiResult) or result.nit.ndim:
        raise ValueError("`result` must be one run, not a batch. Of a `multistart`, pass its `best`.")
    if histories[0].x is None:
        raise ValueError("`result` has no record of x. Solve with history='x'.")
    layout, points = _in_plane(histories[0].x, "result")
    finite = points[np.isfinite(points).all(axis=1)]
    if not len(finite):
        raise ValueError(f"`result` holds no finite point. {result.message}")

    low, high = finite.min(axis=0), finite.max(axis=0)
    # An unknown that did not move, or only by rounding, still needs some width.
    size = np.maximum(np.abs(low), np.abs(high))
    margin = np.where(high - low > 1e-6 * size, 0.2 * (high - low), 0.5 * np.where(size > 0, size, 1))
    grid = np.meshgrid(*np.linspace(low - margin, high + margin, _GRID).T)

    def value(point: jax.Array) -> jax.Array:
        output = fun(layout.tree(layout.unravel(point)), *as_args(args))
        while isinstance(output, tuple | list):
            output = output[0]
        if jnp.size(output) != 1:
            raise ValueError(f"`fun` must return a scalar, not an array of shape {jnp.shape(output)}.")
        return jnp.reshape(output, ())

    # Row by row, which bounds the memory that a fit to much data takes.
    heights = np.ma.masked_invalid(np.asarray(jax.lax.map(jax.vmap(value), jnp.stack(grid, axis=-1)), float))

    ax = _axes(ax)
    if heights.count() and heights.min() < heights.max():
        levels = np.unique(np.quantile(heights.compressed(), np.linspace(0, 1, _CONTOURS + 2)[1:-1] ** 2))
        ax.contour(*grid, heights, levels=levels, colors="0.7", linewidths=0.7, linestyles="solid")
    (line,) = ax.plot(*points.T, marker="o", markersize=3, linewidth=1.2)
    for point, marker, width in ((finite[0], "s", 7), (finite[-1], "*", 13)):
        ax.plot(*point, marker, markersize=width, color=line.get_color(), markeredgecolor="black")
    _name_axes(ax, layout)
    return ax


def basins(result: MultiResult, starts: Any, *, xtol: float = 1e-3, ax: "Axes | None" = None) -> "Axes":
    """Draw each start of a `multistart` in the colour of the minimum that it reached, and each minimum as a star.

    Starts whose run did not succeed are grey crosses. The legend lists the seven lowest minima.

    Args:
        starts: What `multistart` got: an array, a pytree or a `Box`, of two real unknowns or one complex one.
        xtol: As in `MultiResult.minima`.
    """
    if not isinstance(result, MultiResult):
        raise TypeError(f"`result` must be what `multistart` returned, not a {type(result).__name__}.")
    minima = result.minima(xtol)
    layout, ends = _in_plane(result.runs.x, "result")
    given, leaves, _ = split_starts(starts)
    _, points = _in_plane(given.tree(leaves), "starts")
    if len(points) != len(ends):
        raise ValueError(f"`starts` holds {len(points)} starts, but `result` has {len(ends)} runs.")

    ax = _axes(ax)
    further = _pyplot().get_cmap("turbo")(np.linspace(0, 1, max(len(minima) - len(_COLOURS), 0)))
    area = float(np.clip(20_000 / len(points), 2, 30))
    fun = np.asarray(result.runs.fun)
    for rank, (basin, colour) in enumerate(zip(minima, (*_COLOURS, *further), strict=False)):
        label = f"f = {basin.fun:.4g} ({_runs(basin.runs)})" if rank < len(_COLOURS) else ""
        ax.scatter(points[basin.lanes, 0], points[basin.lanes, 1], s=area, color=colour, linewidths=0, label=label)
        lowest = basin.lanes[np.argmin(fun[basin.lanes])]
        ax.plot(*ends[lowest], "*", markersize=13, color=colour, markeredgecolor="black")
    failed = points[~np.asarray(result.runs.success)]
    if len(failed):
        label = f"no success ({_runs(len(failed))})"
        ax.scatter(failed[:, 0], failed[:, 1], s=area, color="0.5", marker="x", linewidths=0.8, label=label)
    title = f"lowest {len(_COLOURS)} of {len(minima)}" if len(further) else None
    ax.legend(title=title, fontsize="small", markerscale=(30 / area) ** 0.5, loc="upper left", bbox_to_anchor=(1, 1))
    _name_axes(ax, layout)
    return ax


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("jaxhybrid.plot needs matplotlib: pip install 'jaxhybrid[plot]'.") from error
    return pyplot


def _axes(ax: Any) -> "Axes":
    pyplot = _pyplot()
    if ax is None:
        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, pyplot.Axes):
        raise TypeError(f"`ax` must be one matplotlib Axes or None, not a {type(ax).__name__}.")
    return ax


def _histories(runs: Any, name: str, record: str = "True") -> list[History]:
    """The history of each run, on the host and without its padding."""
    runs = runs.runs if isinstance(runs, MultiResult) else runs
    if not isinstance(runs, Result):
        raise TypeError(f"`{name}` must be what `minimize` or `multistart` returned, not a {type(runs).__name__}.")
    if runs.history is None:
        raise ValueError(f"`{name}` has no history. Solve with history={record}.")
    if isinstance(runs.fun, jax.core.Tracer) or isinstance(runs.nit, jax.core.Tracer):
        raise TypeError(f"`{name}` is being traced. Return it from `jit`, `vmap` or `grad`, and draw it outside.")
    history, nit = jax.device_get(runs.history), np.asarray(runs.nit)

    def cut(lane: tuple[int, ...]) -> History:
        return jax.tree.map(lambda leaf: leaf[lane][: nit[lane] + 1] if np.ndim(leaf) else leaf, history)

    return [cut(lane) for lane in np.ndindex(nit.shape)]


def _in_plane(batch: Any, name: str) -> tuple[Layout, np.ndarray]:
    """The layout of one point of a pytree with a leading axis, and all its points as rows of two numbers."""
    layout, leaves = Layout.of(batch, name)
    layout = dataclasses.replace(layout, shapes=tuple(shape[1:] for shape in layout.shapes))
    if layout.size != 2:
        raise ValueError(f"The picture needs exactly two real unknowns, but `{name}` has {layout.size}.")
    return layout, np.asarray(jax.vmap(lambda point: layout.ravel(point, float))(leaves), float)


def _name_axes(ax: "Axes", layout: Layout) -> None:
    """Label each axis with its unknown's place in the pytree."""
    names = []
    for keys, leaf in jax.tree.leaves_with_path(layout.tree(layout.unravel(jnp.zeros(2)), carry=False)):
        stem = jax.tree_util.keystr(keys, simple=True, separator=".")
        if not stem[:1].isalpha():
            stem = "x" + jax.tree_util.keystr(keys)
        for index in np.ndindex(leaf.shape):
            name = stem + (str(list(index)) if index else "")
            names += [f"Re {name}", f"Im {name}"] if jnp.iscomplexobj(leaf) else [name]
    ax.set(xlabel=names[0], ylabel=names[1])


def _runs(count: int) -> str:
    return f"{count:,} run{'s' * (count != 1)}"
