"""Expected values are published figures or closed forms worked out apart from the code under test."""

import dataclasses
import functools
import os
import re
import subprocess
import sys
from math import cosh, e, log

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen, rosen_der

from jaxhybrid.problems import COLLECTIONS, Minimum, Problem, collection, get

# (name, n): (f at the standard start, f at the known stationary points)
FIGURES = {
    ("beale", 2): (14.203125, [0]),
    ("beale", 4): (2 * 14.203125, [0]),
    ("biggs-exp6", 6): (0.7790700757, [0, 0, 5.6556499255e-3]),
    ("booth", 2): (23**2 + 25**2, [0]),
    ("chained-rosenbrock", 5): (2 * 24.2 + 2 * 484, [0]),
    ("chebyquad", 4): (0.07118392889, [0]),
    ("chebyquad", 6): (0.0464281723, [0]),
    ("cube", 2): (749.0384, [0]),
    ("cube", 10): (2.2**2 + 500 * 2.728**2 + 400 * 2.2**2, [0]),
    ("diagonal-3", 2): (
        2.912150702,
        [-0.99105670 - 1.99103679, 1 - 1.99103679, 0.68773481556 - 0.99105670, 1.68773481556],
    ),
    ("diagonal-4", 4): (101, [0]),
    ("diagonal-5", 3): (3 * log(2 * cosh(1.1)), [3 * log(2)]),
    ("freudenstein-roth", 2): (400.5, [0, 48.9842536792]),
    ("freudenstein-roth", 4): (801, [0, 48.9842536792, 2 * 48.9842536792]),
    ("goldstein-price", 2): (2738.743301, [3, 30, 84, 840]),
    ("himmelblau", 2): (106, [0, 0, 0, 0]),
    ("maratos", 4): (2 * 5.94, [2 * -1.0006242207, 2 * 0.99937422]),
    ("matyas", 2): (0.04, [0]),
    ("penalty-1", 2): (22.56251, [8.3577808e-6]),
    ("penalty-1", 4): (885.06264, [2.2499775009e-5]),
    ("powell-badly-scaled", 2): (1.135261717, [0, 0]),
    ("powell-singular", 8): (2 * 215, [0]),
    ("qf1", 4): (4, [-1 / 8]),
    ("quadratic", 4): (2 * (-3803.84 - 5 * 371 + 25 * 513.97), [2 * -3873.72418219]),
    ("raydan-1", 10): (5.5 * (e - 1), [5.5]),
    ("raydan-2", 3): (3 * (e - 1), [3]),
    ("rosenbrock", 10): (5 * 24.2, [0]),
    ("shallow", 4): (2 * 45, [0]),
    ("six-hump-camel", 2): (0.665625, np.repeat([-1.03162845349, -0.215463824384, 2.10425031031], 2)),
    ("strait", 4): (2 * 936, [0]),
    ("trigonometric", 6): (0.007472616246, [0, 2.74129430788e-4]),
    ("variably-dimensioned", 4): (3222.1875, [0]),
    ("variably-dimensioned", 8): (423478.5, [0]),
    ("watson", 4): (30, [6.95877267859e-2]),
    ("watson", 6): (30, [2.28767005e-3]),
    ("watson", 8): (30, [1.81622821233e-5]),
    ("white-holst", 4): (2 * 749.0384, [0]),
    ("wood", 4): (19192, [0, 7.876967165]),
    ("wood", 8): (2 * 19192, [0, 2 * 7.876967165]),
}
SIZE_OF = dict(FIGURES.keys())
IN_COLLECTIONS = {(p.name, p.n): p for year in COLLECTIONS for p in collection(year)}


@functools.cache
def compiled(fun):
    return jax.jit(jax.value_and_grad(fun))


def evaluate(problem, x):
    value, gradient = compiled(problem.fun)(np.asarray(x))
    return np.asarray(value), np.asarray(gradient)


def hessian(problem, x, h=1e-6):
    rows = [evaluate(problem, x + d)[1] - evaluate(problem, x - d)[1] for d in h * np.eye(problem.n)]
    return np.array(rows) / (2 * h)


def member(year, name, n):
    (problem,) = [p for p in collection(year) if (p.name, p.n) == (name, n)]
    return problem


@pytest.mark.parametrize(("name", "n"), FIGURES)
def test_value_at_the_standard_start(name, n):
    problem = get(name, n)
    (start,) = problem.starts
    assert (problem.name, problem.n) == (name, n)
    assert_allclose(evaluate(problem, start)[0], FIGURES[name, n][0], rtol=1e-9)


@pytest.mark.parametrize(("name", "n"), FIGURES)
def test_value_gradient_and_kind_at_the_minima(name, n):
    problem = get(name, n)
    for minimum, expected in zip(problem.minima, FIGURES[name, n][1], strict=True):
        value, gradient = evaluate(problem, minimum.x)
        assert_allclose([value, minimum.fun], expected, rtol=2e-8, atol=1e-13)

        # The points are given to 6 or 8 decimals; allow the gradient that this rounding explains.
        curvature = hessian(problem, minimum.x)
        rounding = 1e-6 if (name, minimum.kind) == ("biggs-exp6", "saddle") else 1e-7
        assert (np.abs(gradient) <= rounding * np.abs(curvature) @ np.abs(minimum.x) + 1e-14).all()

        lowest, *_, highest = np.linalg.eigvalsh(curvature)
        assert (lowest < -1e-8 * highest) == (minimum.kind == "saddle")
        assert (minimum.kind == "global") == (name != "diagonal-3" and minimum.fun == problem.minima[0].fun)


@pytest.mark.parametrize(("name", "n"), [key for key in IN_COLLECTIONS if key not in FIGURES])
def test_minima_at_the_other_sizes_of_the_collections(name, n):
    problem = IN_COLLECTIONS[name, n]
    assert problem.minima
    for minimum in problem.minima:
        value, gradient = evaluate(problem, minimum.x)
        assert_allclose(value, minimum.fun, rtol=1e-8, atol=1e-13)
        assert_allclose(gradient, 0, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "x", "expected"),
    [
        # Points with distinct coordinates, for functions whose standard start hides a swap or a term.
        ("beale", [2, 3], 5.5**2 + 18.25**2 + 54.625**2),
        ("diagonal-4", [1, 2, 3, 4], (1 + 400 + 9 + 1600) / 2),
        ("diagonal-5", [1000, -1000, 0], 2000 + log(2)),
        ("matyas", [1, 2], 0.34),
        ("powell-singular", [1, 2, 3, 5, 0, 0, 0, 0], 441 + 20 + 256 + 2560),
        ("raydan-1", [0, 1], 0.1 + 0.2 * (e - 1)),
        ("shallow", [2, 1, 3, 5], 9 + 1 + 16 + 4),
        ("strait", [2, 1, 3, 5], 9 + 100 + 16 + 400),
        ("trigonometric", [1 / 6] * 6, 0.01040135901),
        ("wood", [0.5, 1, -0.5, -1], 239.775),
    ],
)
def test_value_at_another_point(name, x, expected):
    assert_allclose(evaluate(get(name, len(x)), np.array(x, float))[0], expected, rtol=1e-9)


def test_chained_rosenbrock_is_scipys():
    x = np.random.default_rng(0).normal(size=5)
    value, gradient = evaluate(get("chained-rosenbrock", 5), x)
    assert_allclose(value, rosen(x))
    assert_allclose(gradient, rosen_der(x))


@pytest.mark.parametrize("name", SIZE_OF)
def test_float32_stays_float32_without_gather_or_scatter(name):
    problem = get(name, SIZE_OF[name])
    x = problem.starts[0].astype(np.float32)
    program = str(jax.make_jaxpr(jax.value_and_grad(problem.fun))(x))
    assert not re.search(r"gather|scatter|f64\[\d", program)
    value, gradient = evaluate(problem, x)
    assert value.dtype == gradient.dtype == np.float32
    assert_allclose(value, FIGURES[name, problem.n][0], rtol=1e-4)
    assert np.isfinite(gradient).all()


@pytest.mark.parametrize(
    ("year", "functions", "problems", "runs"),
    [(1999, 4, 4, 12), (2014, 21, 48, 144), (2017, 21, 48, 144), (2018, 12, 38, 163), (2022, 2, 7, 7)],
)
def test_collection(year, functions, problems, runs):
    found = collection(year)
    assert str(year) in COLLECTIONS
    assert found == collection(str(year)) == collection(np.int64(year))
    assert len({p.name for p in found}) == functions
    assert len({(p.name, p.n) for p in found}) == len(found) == problems
    assert len({(p.name, *start) for p in found for start in p.starts}) == runs
    for problem in found:
        assert problem.name in SIZE_OF
        assert problem.fun is get(problem.name).fun
        assert problem.source
        assert problem.confirmed == ("Unconfirmed" not in problem.note)
        for start in problem.starts:
            assert all(np.isfinite(part).all() for part in evaluate(problem, start))


@pytest.mark.parametrize(
    ("year", "name", "starts"),
    [
        (1999, "rosenbrock", [[-1.2, 1], [-12, 10], [-120, 100]]),
        (1999, "wood", [[-3, -1] * 2, [-30, -10] * 2, [-150, -50] * 2]),
        (1999, "beale", [[1] * 4, [5] * 4, [10] * 4]),
        (2014, "powell-badly-scaled", [[0, 1], [0, 10], [0, 100]]),
        (2017, "watson", [[0] * 4, [10] * 4, [100] * 4]),
        (2018, "maratos", [[0] * 4, [0.5, 5] * 2, [10, 0.5] * 2, [70] * 4]),
        (2022, "diagonal-5", [[1.1] * 300]),
    ],
)
def test_starts_of_the_papers(year, name, starts):
    assert_array_equal(member(year, name, len(starts[0])).starts, starts)


def test_unconfirmed_readings_are_marked():
    doubtful = {name for name, n in SIZE_OF.items() if not get(name, n).confirmed}
    assert doubtful == {"shallow", "strait", "cube", "quadratic"}
    assert get("cube", 2).confirmed and get("quadratic", 2).confirmed
    assert [p.name for p in collection(1999) if not p.confirmed] == ["wood"]
    assert not any(p.confirmed for p in collection(2014) + collection(2017))
    assert member(2018, "rosenbrock", 2).confirmed and not member(2018, "rosenbrock", 4).confirmed
    assert all(p.confirmed for p in collection(2022))


def test_a_users_problem_is_copied_and_frozen():
    x0 = np.array([1.0, 2.0])
    problem = Problem("mine", jnp.sum, starts=[x0, [3, 4], jnp.ones(2, jnp.bfloat16)], minima=[Minimum(0)])
    x0[0] = 9
    assert_array_equal(problem.starts, [[1, 2], [3, 4], [1, 1]])
    assert all(start.dtype == np.float64 and not start.flags.writeable for start in problem.starts)
    assert (problem.minima[0].x, problem.minima[0].kind) == (None, "global")
    assert repr(problem) == "<Problem 'mine', n=2, 3 starts>"
    assert len(dataclasses.replace(problem, starts=np.zeros((5, 2))).starts) == 5
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.name = "other"


@pytest.mark.parametrize(
    ("fields", "error", "message"),
    [
        ({"name": 3}, TypeError, "name must be a string"),
        ({"name": ""}, ValueError, "name must not be empty"),
        ({"fun": 3.0}, TypeError, "fun must be callable"),
        ({"starts": 1.0}, TypeError, "sequence of points"),
        ({"starts": []}, ValueError, "at least one"),
        ({"starts": [1.0, 2.0]}, ValueError, "pass starts=[x0]"),
        ({"starts": [[1.0], [1.0, 2.0]]}, ValueError, "same length"),
        ({"starts": [[[1.0]]]}, ValueError, "starts[0] must be a non-empty 1-D array"),
        ({"starts": [[1.0, [2.0]]]}, ValueError, "starts[0] must be a 1-D array"),
        ({"starts": [[1.0], [np.nan]]}, ValueError, "starts[1] must be finite"),
        ({"starts": [[1j]]}, TypeError, "real numbers"),
        ({"starts": [["1"]]}, TypeError, "real numbers"),
        ({"minima": Minimum(0)}, TypeError, "minima must be a sequence"),
        ({"minima": [0.0]}, TypeError, "minima[0] must be a Minimum"),
        ({"minima": [Minimum(0, [1.0])]}, ValueError, "minima[0].x has length 1"),
    ],
)
def test_bad_problem(fields, error, message):
    with pytest.raises(error, match=re.escape(message)):
        Problem(**{"name": "mine", "fun": jnp.sum, "starts": [[1.0, 2.0]], **fields})


@pytest.mark.parametrize(
    ("call", "arguments", "error", "message"),
    [
        (Minimum, (jnp.sum,), TypeError, "a real number"),
        (Minimum, (np.inf,), ValueError, "finite"),
        (Minimum, (0, None, "maximum"), ValueError, "kind must be one of"),
        (get, ("rosenbrok",), ValueError, "Did you mean 'rosenbrock'"),
        (get, ("Camel",), ValueError, "'six-hump-camel'"),
        (get, (2014,), TypeError, "name must be a string"),
        (get, ("rosenbrock", 3), ValueError, "n = 2, 4, 6, ..."),
        (get, ("raydan-1", 0), ValueError, "n = 1, 2, 3, ..."),
        (get, ("booth", 4), ValueError, "takes n = 2;"),
        (get, ("watson", 32), ValueError, "n = 2 to 31"),
        (get, ("wood", 4.0), TypeError, "n must be an integer"),
        (collection, (2000,), ValueError, "1999, 2014, 2017, 2018, 2022"),
    ],
)
def test_bad_arguments(call, arguments, error, message):
    with pytest.raises(error, match=re.escape(message)):
        call(*arguments)


def test_loading_the_problems_starts_no_backend():
    # With a platform that does not exist, any use of a backend raises.
    code = "from jaxhybrid import problems as p; [p.collection(year) for year in p.COLLECTIONS]"
    subprocess.run([sys.executable, "-c", code], env={**os.environ, "JAX_PLATFORMS": "absent"}, check=True)
