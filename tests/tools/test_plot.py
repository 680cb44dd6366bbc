"""The plot helpers draw the numbers that a result holds, and name the mistake in a wrong call."""

import dataclasses
import io
import subprocess
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_rgba
from numpy.testing import assert_allclose, assert_array_equal

import jaxhybrid as jh
from jaxhybrid import plot

STARTS = np.array([[-2.0, 1.0], [-1.3, -1.0], [1.4, 2.0], [1.2, -2.0], [0.8, 0.5], [np.nan, 0.0]])


def wells(x, tilt=0.2):
    """Two minima, near x[0] = ±1. The left one is the lower, and both are positive."""
    return (x[0] ** 2 - 1) ** 2 + tilt * x[0] + 3 * x[1] ** 2 + 1


@pytest.fixture(scope="module")
def one():
    return jh.minimize(wells, STARTS[0], maxiter=60, history="x")


@pytest.fixture(scope="module")
def many():
    return jh.multistart(wells, STARTS, maxiter=60, history="x")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def with_history(result, **fields):
    return dataclasses.replace(result, history=result.history._replace(**fields))


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_convergence_draws_the_history(one):
    ax = plot.convergence(one)
    (line,) = ax.lines
    assert_array_equal(line.get_xdata(), np.arange(one.nit + 1))
    assert_array_equal(line.get_ydata(), one.history.gnorm)
    assert (ax.get_xlabel(), ax.get_yscale(), ax.get_legend()) == ("iterations", "log", None)


def test_convergence_of_the_step_leaves_out_the_start(one):
    _, given = plt.subplots()
    assert plot.convergence(one, y="step", x="nfev", ax=given) is given
    assert_array_equal(given.lines[0].get_xydata().T, [one.history.nfev[1:], one.history.step[1:]])


def test_a_batch_has_one_colour_one_label_and_no_padding(one, many):
    ax = plot.convergence({"one": one, "many": many}, y="fun")
    single, *lanes = ax.lines
    assert legend(ax) == ["one", "many"]
    assert [len(line.get_xdata()) for line in lanes] == list(np.asarray(many.runs.nit) + 1)
    assert len({line.get_color() for line in lanes} - {single.get_color()}) == 1
    assert len({line.get_color() for line in plot.convergence([one, one]).lines}) == 2


@pytest.mark.parametrize(("factor", "scale"), [(1, "log"), (-1, "linear"), (0, "linear"), (np.nan, "linear")])
def test_the_scale_suits_the_values(one, factor, scale):
    ax = plot.convergence(with_history(one, fun=factor * np.asarray(one.history.fun)), y="fun")
    ax.figure.canvas.draw()
    assert ax.get_yscale() == scale


def test_path_draws_the_iterates_over_true_contours(one):
    ax = plot.path(lambda x, tilt: (wells(x, tilt), "aux"), one, 0.7)
    iterates, start, end = ax.lines
    assert_array_equal(iterates.get_xydata(), one.history.x)
    assert_array_equal([start.get_xydata()[0], end.get_xydata()[0]], [STARTS[0], one.x])
    (contours,) = ax.collections
    assert len(contours.levels) > 10
    for level, curve in zip(contours.levels, contours.get_paths(), strict=True):
        assert_allclose(wells(curve.vertices.T, 0.7), level, rtol=1e-2)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x[0]", "x[1]")


def test_path_of_the_best_run_ends_at_its_minimum(many):
    points = plot.path(wells, many.best).lines[0].get_xydata()
    assert len(points) == many.best.nit + 1
    assert_array_equal(points[-1], many.best.x)


@pytest.mark.parametrize(
    ("pack", "fun", "labels"),
    [
        (lambda a, b: {"rate": a, "shift": b}, lambda p: wells((p["rate"], p["shift"])), ("rate", "shift")),
        (lambda a, b: a + 1j * b, lambda z: wells((z.real, z.imag)), ("Re x", "Im x")),
    ],
    ids=["dict", "complex"],
)
def test_path_names_the_axes_after_the_unknowns(one, pack, fun, labels):
    ax = plot.path(fun, with_history(one, x=pack(*np.asarray(one.history.x).T)))
    assert (ax.get_xlabel(), ax.get_ylabel()) == labels
    assert_array_equal(ax.lines[0].get_xydata(), one.history.x)


def test_path_of_a_run_that_never_moved_where_f_is_partly_nan(one):
    ax = plot.path(lambda x: jnp.sqrt(x[0]) + x[1], with_history(one, x=np.zeros_like(one.history.x)))
    ax.figure.canvas.draw()
    assert ax.get_xlim()[0] < 0 < ax.get_xlim()[1]
    assert min(curve.vertices[:, 0].min() for curve in ax.collections[0].get_paths()) >= 0


def test_basins_colours_each_start_as_its_minimum(many):
    starts = np.nan_to_num(STARTS)
    ax = plot.basins(many, starts)
    ax.figure.savefig(io.BytesIO())
    *groups, failed = ax.collections
    for group, star, lanes, side in zip(groups, ax.lines, ([0, 1], [2, 3, 4]), (-1, 1), strict=True):
        assert_array_equal(group.get_offsets(), starts[lanes])
        assert_allclose(star.get_xydata(), [[side, 0]], atol=0.05)
        assert tuple(group.get_facecolor()[0]) == to_rgba(star.get_color())
    assert_array_equal(failed.get_offsets(), starts[5:])
    low, high = many.minima()
    assert legend(ax) == [f"f = {low.fun:.4g} (2 runs)", f"f = {high.fun:.4g} (3 runs)", "no success (1 run)"]


def test_basins_lists_only_the_lowest_of_many_minima(many):
    points = np.arange(24.0).reshape(12, 2)
    twelve = jax.tree.map(lambda leaf: np.concatenate([leaf, leaf]), many.runs)
    runs = dataclasses.replace(twelve, x=points, fun=points[:, 0], success=np.ones(12, bool))
    ax = plot.basins(jh.MultiResult(many.best, runs), points)
    assert len({to_rgba(star.get_color()) for star in ax.lines}) == 12
    assert (len(legend(ax)), ax.get_legend().get_title().get_text()) == (7, "lowest 7 of 12")


def test_basins_when_every_run_failed(many):
    runs = dataclasses.replace(many.runs, success=np.zeros(len(STARTS), bool))
    assert legend(plot.basins(dataclasses.replace(many, runs=runs), STARTS)) == ["no success (6 runs)"]


MISTAKES = {
    "`y` must be one of": lambda one, many: plot.convergence(one, y="loss"),
    "`x` must be one of": lambda one, many: plot.convergence(one, x="time"),
    "`results` is empty": lambda one, many: plot.convergence({}),
    "`results` must be what .* not a History": lambda one, many: plot.convergence(one.history),
    r"`results\[1\]` has no history": lambda one, many: plot.convergence([one, dataclasses.replace(one, history=None)]),
    "`results` is being traced": lambda one, many: jax.jit(plot.convergence)(one),
    "`ax` must be one": lambda one, many: plot.convergence(one, ax=plt),
    "`fun` must be the objective": lambda one, many: plot.path(one, wells),
    "`fun` must return a scalar": lambda one, many: plot.path(jnp.sin, one),
    "pass its `best`": lambda one, many: plot.path(wells, many),
    "one run, not a batch": lambda one, many: plot.path(wells, many.runs),
    "Solve with history='x'": lambda one, many: plot.path(wells, with_history(one, x=None)),
    "`result` has 3": lambda one, many: plot.path(wells, with_history(one, x=np.ones((4, 3)))),
    "no finite point": lambda one, many: plot.path(wells, with_history(one, x=np.full((4, 2), np.nan))),
    "what `multistart` returned": lambda one, many: plot.basins(one, STARTS),
    "holds 3 starts, but `result` has 6": lambda one, many: plot.basins(many, STARTS[:3]),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named_and_leaves_no_figure_open(one, many, message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message](one, many)
    assert not plt.get_fignums()


def test_the_module_imports_without_matplotlib_and_says_what_to_install():
    code = "import sys; sys.modules['matplotlib'] = None; from jaxhybrid import plot; plot._axes(None)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert "jaxhybrid.plot needs matplotlib" in done.stderr.splitlines()[-1]
