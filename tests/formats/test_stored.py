"""What released versions stored opens whole, and the runs go on. The fixtures are never rewritten."""

import copy
import pickle
import pickletools
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from stored_cases import ITERATIONS, OTHER_SOLVERS, RUNS, fun, load, optax_steps, start

import jaxhybrid as jh
from jaxhybrid._formats import records

# Orbax says so when a checkpoint's arrays go to the devices of the template.
pytestmark = pytest.mark.filterwarnings("ignore:Sharding info not provided")


@pytest.fixture(scope="module", params=[1, 2, 3, 4])
def written(request, tmp_path_factory):
    """The format, and the folder of what was stored in it."""
    folder = tmp_path_factory.mktemp("stored")
    shutil.unpack_archive(Path(__file__).parents[1] / "fixtures" / f"stored-format-{request.param}.zip", folder)
    return request.param, folder


@pytest.fixture(scope="module")
def others(written):
    return pickle.loads((written[1] / "others.pickle").read_bytes())


@pytest.mark.parametrize("name", RUNS)
def test_a_state_runs_on_whichever_tool_stored_it(written, name):
    (version, folder), (n, options) = written, RUNS[name]
    options = options | {"gtol": 1e-6}
    states = load(folder / name, jh.init(fun, start(n), format=version, **options))
    assert isinstance(states[0], jh.State)
    ends = [jh.step(fun, state, iterations=10_000, **options) for state in map(jax.device_get, states)]
    for state, end in zip(states, ends, strict=True):
        assert state.nit == ITERATIONS and not state.done
        assert_allclose(state.fun, fun(state.x))
        assert end.status == jh.Status.CONVERGED and end.nfev == ends[0].nfev
        assert_allclose(end.x["w"], 1, atol=1e-5)


@pytest.mark.parametrize("written", [4], indirect=True)
@pytest.mark.parametrize("name", OTHER_SOLVERS)
def test_the_states_and_results_of_the_other_solvers_open(written, others, name):
    version, folder = written
    objective, options = OTHER_SOLVERS[name]
    options = options | {"jit": False}
    for state in load(folder / name, jh.init(objective, start(3), format=version, **options)):
        assert state.nit == 1
        res = jh.minimize(objective, jax.device_get(state), **options)
        assert res.success
        assert_allclose(res.x["w"], 1, atol=1e-5)
    assert "CONVERGED" in str(others["results"][name])


def test_a_run_goes_on_from_any_evaluation(others):
    """An older state does not say how its unknowns have moved, so it may ask for a second opinion."""
    for state in others["paused"]:
        end = jh.step(fun, state, iterations=1000)
        assert end.status == jh.Status.CONVERGED and end.nfev < len(others["paused"]) + 35
        assert_allclose(end.x["w"], 1)


def test_an_optax_state_runs_on(written):
    version, folder = written
    for params, state in load(folder / "optax", (start(3), jh.as_optax(format=version).init(start(3))))[::3]:
        assert state.count == ITERATIONS
        assert_allclose(optax_steps(jh.as_optax(), params, state, 30)[0]["w"], 1)


@pytest.mark.parametrize("name", RUNS)
def test_a_result_opens_whole(others, name):
    res, n = others["results"][name], RUNS[name][0]
    assert isinstance(res, jh.Result) and isinstance(res.history, jh.History)
    assert res.status == jh.Status.MAXITER and "MAXITER" in str(res)
    assert_array_equal(res.history.x["w"][-1], res.x["w"])
    assert np.ones(n) @ (res.hess_inv @ np.ones(n)) > 0
    assert jax.tree.map(np.asarray, res).nit == ITERATIONS


def test_the_other_records_open(others):
    many, (basin,) = others["many"], others["minima"]
    assert isinstance(many, jh.MultiResult) and many.runs.success.all() and many.runs.hess_inv.shape == (2, 3, 3)
    assert isinstance(basin, jh.Basin) and basin.runs == many.minima()[0].runs == 2
    assert others["box"].draw().shape == (3,)
    assert others["iterate"] == jh.Iterate(1.0, 2.0, 3.0, 4) and others["status"] is jh.Status.UNBOUNDED
    assert scipy.optimize.minimize(scipy.optimize.rosen, [0.9, 0.9], method=others["for scipy"]).success


def test_methods_open(others):
    for name, method in others["published"].items():
        assert method == jh.as_published(name)
        assert jax.tree.structure(method) == jax.tree.structure(jh.as_published(name))
    assert others["by name"]["l-bfgs"] == jh.as_safeguarded("l-bfgs")
    assert jh.minimize(fun, start(3), method=others["by name"]["bfgs-cg"]).success


def test_todays_pickles_name_no_class_of_ours(others):
    """So any class may move. Only the loader has a fixed place, and the coefficients, which are functions."""
    everything = [others[name] for name in ("results", "paused", "many", "minima", "published", "box", "iterate")]
    data = pickle.dumps(everything)
    named = {arg for _, arg, _ in pickletools.genops(data) if isinstance(arg, str) and arg.startswith("jaxhybrid")}
    assert named == {"jaxhybrid._formats.records", "jaxhybrid.directions._coefficients"}
    for again in (pickle.loads(data), copy.deepcopy(everything)):
        jax.tree.map(assert_array_equal, again[:3], everything[:3])


def test_a_new_record_cannot_take_over_the_name_of_a_stored_one():
    with pytest.raises(TypeError, match="Old pickles take the name State"):
        records.stored(type("State", (), {}))


def test_a_later_format_is_refused():
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        records.load("State", 99, {})
    with pytest.raises(ValueError, match="`format`"):
        jh.init(fun, start(3), format=99)
