"""Dolan–Moré performance profiles."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxhybrid.bench import _figure, _summary
from jaxhybrid.bench._record import Run


def profile(costs: Mapping[str, ArrayLike], ax: Any = None, *, title: str = "", legend: bool = True) -> Any:
    """Draw, for each solver, the share of problems that it solves within a factor τ of the least cost.

    Args:
        costs: For each solver's label, one cost for each problem. inf, NaN and None mark a failure.
            A problem that no solver solves still counts, so each curve ends at the share solved.
        ax: The matplotlib axes to draw on. The default is a new figure.

    Returns:
        The axes. `ax.figure.savefig(path)` saves them.
    """
    ratios = _summary.ratios(costs)
    if ax is None:
        ax = _figure.new_figure(5.5, 4).subplots()
    draw(ratios, {label: _figure.line_style(index) for index, label in enumerate(ratios)}, ax, title)
    if legend:
        ax.legend(loc="lower right")
    return ax


def draw(ratios: Mapping[str, np.ndarray], styles: Mapping[str, dict[str, Any]], ax: Any, title: str) -> None:
    """The profiles of the solvers in `styles`."""
    end = max(2.0, *(ratio[np.isfinite(ratio)].max(initial=1) for ratio in ratios.values())) ** 1.05
    for label, style in styles.items():
        ratio = ratios[label]
        tau = np.unique([1, *ratio[np.isfinite(ratio)], end])
        share = np.searchsorted(np.sort(ratio), tau, side="right") / ratio.size
        ax.step(tau, share, where="post", label=label, **style)
    ax.set_xscale("log", base=2 if end < 200 else 10)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlim=(1, end), ylim=(0, 1.02), title=title)
    ax.set(xlabel="τ, cost relative to the best", ylabel="share solved within τ")
    ax.grid(alpha=0.3)


def plot(runs: Iterable[Run], path: str | os.PathLike[str] | None = None) -> Any:
    """A matplotlib figure with the profiles of iterations, evaluations and time. It is saved if `path` is given."""
    runs = list(runs)
    figure = _figure.new_figure(11, 4.2)
    axes = figure.subplots(1, len(_summary.MEASURES), sharey=True)
    for ax, (measure, title) in zip(axes, _summary.MEASURES.items(), strict=True):
        profile(_summary.costs(runs, measure), ax, title=title, legend=False).label_outer()
    lines, labels = axes[0].get_legend_handles_labels()
    columns = max(1, min(5, 130 // (max(map(len, labels)) + 8)))
    figure.legend(lines, labels, loc="outside lower center", ncols=columns, frameon=False)
    if path is not None:
        _figure.save(figure, path)
    return figure
