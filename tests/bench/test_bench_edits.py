"""Resuming a benchmark notices an edit to the user's own code, and only an edit."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhybrid as jh
from jaxhybrid import bench, curvature, directions, linesearch
from jaxhybrid.bench import _digest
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


def test_digests_are_those_that_released_files_hold():
    assert _digest.outline(jh.as_published("bfgs")) == "s6b27b4e185cb"


def test_a_run_with_the_dense_H_of_an_earlier_release_is_not_taken_for_the_default(tmp_path, stub):
    path = tmp_path / "runs.csv"
    runs = bench.run({"mine": jh.as_safeguarded("bfgs-cg", rescaled=False)}, BOWL, csv=path)
    with pytest.raises(ValueError, match="or of jaxhybrid differs"):
        bench.run({"mine": "bfgs-cg"}, BOWL, csv=path)
    assert bench.read_csv(path) == runs
