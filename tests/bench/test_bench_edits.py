"""Resuming a benchmark notices an edit to the user's own code, and only an edit."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhybrid as jh
from jaxhybrid import bench, curvature, directions, linesearch
from jaxhybrid.bench import _digest, _record
from jaxhybrid.problems import Problem

BOWL = Problem("bowl", lambda x: x @ x, [[1.0, 2.0, 3.0]])


def with_coefficient(coefficient):
    return jh.as_safeguarded("cg", coefficient=coefficient)


def direction(c):
    class Mine(directions.Direction):
        def __call__(self, k, Hg):
            return -Hg + c * k.d_prev

    return jh.Method(Mine())


def veto(c):
    class Mine(directions.QuasiNewton):
        def veto(self, g, Hg, g_found):
            return g @ g_found > c, -g

    return jh.Method(directions.Restarting(Mine()))


def in_a_tuple(c):
    class Sum(directions.Direction):
        rules: tuple
        weights: np.ndarray

        def __call__(self, k, Hg):
            return sum(w * rule(k, Hg) for w, rule in zip(self.weights, self.rules, strict=True))

    return jh.Method(Sum((direction(c).direction, directions.ThreeTerm(lambda k: 0.5)), np.ones(2)))


def dataclass_coefficient(c):
    @dataclasses.dataclass(frozen=True)
    class Beta:
        power: float = 2.0

        def __call__(self, k):
            return c * directions.fr(k) ** self.power

    return with_coefficient(Beta())


def only_beyond_two_unknowns(c):
    return with_coefficient(lambda k: c if k.g.size > 2 else 0.0)


def data_of_the_problems_size(c):
    return with_coefficient(lambda k: k.g @ np.array([1.0, c, 1.0]))


def data_inside_jit(c):
    return with_coefficient(jax.jit(lambda k: k.alpha * jnp.sum(np.array([1.0, c, 1.0]) * k.alpha)))


def host_callback(c):
    on_host = (lambda a: a + a) if c == 0.25 else (lambda a: a * a)
    return with_coefficient(lambda k: jax.pure_callback(on_host, jax.ShapeDtypeStruct((), float), k.alpha))


def model(c):
    class Mine(curvature.Identity):
        def init(self, x):
            return 0.0

        def update(self, H, pair):
            return H * c, pair.g

    return jh.Method(directions.QuasiNewton(), Mine())


def member(c):
    class Mine(curvature.SelfScaled):
        def __call__(self, h, b):
            return 1.0, c

    return jh.as_safeguarded("dfp", member=Mine())


def search(c):
    class Mine(linesearch.Armijo):
        def next_trial(self, before, lo, hi, noise):
            return c * hi.t

    return jh.as_safeguarded("bfgs", search=Mine())


def class_constant(c):
    class Mine(linesearch.Armijo):
        max_trials = int(100 * c)

    return jh.as_safeguarded("bfgs", search=Mine())


def first_step(c):
    return jh.as_safeguarded("bfgs", first_step=lambda slope, decrease, t_last: c * t_last)


def objective_data_inside_jit(c):
    return jax.jit(lambda x: x @ np.array([1.0, c, 1.0]))


def objective_derivative_rule(c):
    f = jax.custom_jvp(lambda x: x @ x)
    f.defjvps(lambda dx, _, x: c * x @ dx)
    return f


def assert_only_an_edit_is_noticed(run, stub):
    assert run(0.25) == run(0.25)
    assert len(stub) == 1
    with pytest.raises(ValueError, match="under other settings"):
        run(0.5)


@pytest.mark.parametrize(
    "build",
    [
        *(direction, veto, in_a_tuple),
        *(dataclass_coefficient, only_beyond_two_unknowns, data_of_the_problems_size, data_inside_jit, host_callback),
        *(model, member, search, class_constant, first_step),
    ],
)
def test_an_edit_to_a_method(build, tmp_path, stub):
    assert_only_an_edit_is_noticed(lambda c: bench.run({"mine": build(c)}, BOWL, csv=tmp_path / "runs.csv"), stub)


@pytest.mark.parametrize("build", [objective_data_inside_jit, objective_derivative_rule])
def test_an_edit_to_an_objective(build, tmp_path, stub):
    def run(c):
        return bench.run(["bfgs"], Problem("mine", build(c), BOWL.starts), csv=tmp_path / "runs.csv")

    assert_only_an_edit_is_noticed(run, stub)


def test_a_variable_that_changes_within_a_process_gives_new_runs():
    share = 1.0

    class Mine(directions.Direction):
        def __call__(self, k, Hg):
            return -share * Hg

    method = jh.as_published("bfgs", direction=Mine(), s=0.25)
    [before] = bench.run({"mine": method}, BOWL)
    share = 2.0
    [after] = bench.run({"mine": method}, BOWL)
    assert before.solved and after.solved and after.nit < before.nit


def as_format_1(path, method):
    """A file as format 1 wrote it, whose digest held the outlines alone."""
    method = method.replace(stopping=method.stopping.replace(gtol=1e-6, maxiter=10_000))
    [x0] = BOWL.starts
    digest = _digest.digest(_digest.outline(method), _digest.of_function(BOWL.fun, x0).outline, x0.tobytes())
    path.write_text(f"{','.join(_record.COLUMNS)}\n1,mine,bowl,3,0,True,CONVERGED,34,35,0.1,0.0,0.0,,{digest}\n")
    return path


def test_runs_with_the_older_dense_H_stand_only_where_it_is_still_the_default(tmp_path, stub):
    path, sizes = tmp_path / "runs.csv", [jh.problems.Problem("bowl", BOWL.fun, [np.ones(n)]) for n in (29, 30)]
    bench.run({"mine": jh.as_safeguarded("bfgs-cg", rescaled=False)}, sizes, csv=path)
    stub.clear()
    with pytest.warns(UserWarning, match="kept as"), pytest.warns(UserWarning, match="made again: 1"):
        bench.run({"mine": "bfgs-cg"}, sizes, csv=path)
    assert len(stub) == 1 and len(bench.read_csv(tmp_path / "runs.csv.1.bak")) == 2


def test_the_outline_of_a_method_is_that_of_format_1():
    assert _digest.outline(jh.as_published("bfgs")) == "s6b27b4e185cb"


@pytest.mark.parametrize("method", [jh.as_safeguarded("bfgs"), with_coefficient(lambda k: k.g @ k.y)])
def test_format_1_runs_stand_where_its_digest_saw_the_method(method, tmp_path, stub):
    [run] = bench.run({"mine": method}, BOWL, csv=as_format_1(tmp_path / "runs.csv", method))
    assert (run.nit, stub) == (34, [])


@pytest.mark.parametrize(
    ("then", "now"),
    [
        (direction(0.25), direction(0.5)),
        (data_of_the_problems_size(0.25), data_of_the_problems_size(0.5)),
        (jh.as_safeguarded("bfgs-cg", conjugate=False, diagonal=False, rescaled=False), "bfgs-cg"),
    ],
)
def test_other_format_1_runs_are_made_again(then, now, tmp_path, stub):
    path = as_format_1(tmp_path / "runs.csv", then)
    with pytest.warns(UserWarning, match="kept as"), pytest.warns(UserWarning, match="made again: 1"):
        runs = bench.run({"mine": now}, BOWL, csv=path)
    assert [run.nit for run in runs] == [5]
    assert bench.read_csv(path) == runs
    assert bench.read_csv(tmp_path / "runs.csv.1.bak")[0].nit == 34
