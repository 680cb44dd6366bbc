"""Saying what to fit: `fixed`, bounds for some keys, and bounds for each lane."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxhybrid as jh

T = np.linspace(0, 1, 20)
DESIGN = np.column_stack([T, T**2, np.ones(20)])
Y = np.sin(3 * T)
GUESS = {"weights": np.array([0.5, -0.5]), "bias": 0.25}


def squares(p, y=Y):
    return jnp.sum((p["weights"][0] * T + p["weights"][1] * T**2 + p["bias"] - y) ** 2) / 2


def solved(free, start=(0.5, -0.5, 0.25), y=Y):
    """By linear algebra, with the other unknowns at their start."""
    free = np.array(free, bool)
    x = np.array(start)
    x[free] = np.linalg.lstsq(DESIGN[:, free], y - DESIGN[:, ~free] @ x[~free])[0]
    return x


def flat(x):
    return np.concatenate([x["weights"], np.asarray(x["bias"])[..., None]], axis=-1)


@pytest.mark.parametrize(
    ("fixed", "free", "size"),
    [
        ({"bias": True}, [1, 1, 0], 2),
        ({"weights": True, "bias": False}, [0, 0, 1], 1),
        ({"weights": [True, False]}, [0, 1, 1], 3),
        ({"weights": np.array([False, True]), "bias": np.True_}, [1, 0, 0], 2),
        (False, [1, 1, 1], 3),
        (True, [0, 0, 0], 0),
    ],
)
def test_the_rest_is_fitted_and_a_whole_leaf_takes_no_room(fixed, free, size):
    res = jh.minimize(squares, GUESS, fixed=fixed)
    assert res.success and res.hess_inv.shape == (size, size)
    assert_allclose(flat(res.x), solved(free), atol=1e-8)
    assert_array_equal(flat(res.x)[np.logical_not(free)], flat(GUESS)[np.logical_not(free)])


def test_a_fixed_start_may_lie_outside_the_bounds_of_the_others():
    res = jh.minimize(squares, GUESS, lower=0.3, fixed={"bias": True, "weights": [False, True]})
    assert_allclose(flat(res.x), solved([1, 0, 0]), atol=1e-8)


def test_errors_and_the_operator_leave_out_what_is_fixed():
    res = jh.minimize(squares, GUESS, fixed={"bias": True})
    stderr = jh.covariance(squares, res).stderr
    assert res.jac["bias"] is None and stderr["bias"] is None
    assert_allclose(stderr["weights"] ** 2, np.diag(np.linalg.inv(DESIGN[:, :2].T @ DESIGN[:, :2])))
    assert_allclose((res.hess_inv @ res.x)["weights"], res.hess_inv.todense() @ res.x["weights"])
    assert "bias" in str(res)


@pytest.mark.tiny_solver
@pytest.mark.parametrize("held", [True, jnp.array(True)], ids=["a whole leaf", "an entry"])
def test_the_solution_has_a_derivative_in_a_fixed_start(held):
    def solution(bias):
        x = jh.minimize(squares, GUESS | {"bias": bias}, fixed={"bias": held}).x
        return jnp.append(x["weights"], x["bias"])

    expected = solved([1, 1, 0], (0, 0, 1.0)) - solved([1, 1, 0], (0, 0, 0.0))
    assert_allclose(jax.jit(jax.jacrev(solution))(0.25), expected, atol=1e-7)


def test_a_state_keeps_its_fixed_leaves():
    fixed = {"bias": True, "weights": [True, False]}
    state = jh.step(squares, jh.init(squares, GUESS, fixed=fixed), fixed=fixed)
    res = jh.minimize(squares, pickle.loads(pickle.dumps(state)), fixed=fixed)
    assert_allclose(flat(res.x), solved([0, 1, 0]), atol=1e-8)
    with pytest.raises(ValueError, match="`fixed`"):
        jh.step(squares, state, fixed={"weights": [True, False]})


def test_the_fields_of_a_module_are_named_like_keys_and_indices_stay_integers():
    class Model(eqx.Module):
        weights: jax.Array
        bias: jax.Array

    model = Model(jnp.array([0.5, -0.5]), jnp.array(0.25))
    res = jh.minimize(lambda model: squares(vars(model)), model, fixed={"bias": True}, upper={"weights": 100.0})
    assert_allclose(flat(vars(res.x)), solved([1, 1, 0]), atol=1e-8)

    x0 = {"values": np.zeros(2), "order": np.array([1, 0])}
    res = jh.minimize(lambda p: jnp.sum((p["values"][p["order"]] - T[:2]) ** 2), x0, fixed={"order": True})
    assert_allclose(res.x["values"], T[1::-1], atol=1e-10)


def test_bounds_may_name_some_keys():
    res = jh.minimize(lambda p: squares(p["inner"]), {"inner": GUESS}, lower={"inner": {"bias": 0.25}}, upper={})
    assert_allclose(flat(res.x["inner"]), solved([1, 1, 0]), atol=1e-8)


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"fixed": {"bais": True}}, ValueError, "`fixed` has the key 'bais'.*'bias', 'weights'"),
        ({"lower": {"bais": 0.0}}, ValueError, "`lower` has the key 'bais'"),
        ({"fixed": {"bias": 0.3}}, TypeError, r"`fixed\['bias'\]` must hold True or False"),
        ({"fixed": "bias"}, TypeError, "must hold True or False"),
        ({"fixed": {"weights": [0, 1]}}, TypeError, "must hold True or False"),
        ({"fixed": {"weights": [True, False, True]}}, ValueError, r"has the shape \(3,\)"),
    ],
)
def test_a_mistake_is_named(keywords, error, words):
    with pytest.raises(error, match=words):
        jh.minimize(squares, GUESS, **keywords)


ONE_START = jax.tree.map(lambda leaf: np.asarray(leaf)[None], GUESS)
BIASES = np.linspace(0.1, 0.5, 5)
WAYS = [{"jit": False}, {"schedule": "pool"}]
WAYS += [pytest.param({"schedule": name}, marks=pytest.mark.tiny_solver) for name in ("sequential", "wide", "vmap")]


@pytest.mark.parametrize("way", WAYS, ids=str)
def test_each_lane_has_its_own_bounds_and_they_count_the_lanes(way):
    many = jh.multistart(squares, ONE_START, lower={"bias": BIASES, "weights": -100.0}, **way)
    assert_allclose(flat(many.runs.x), [solved([1, 1, 0], (0, 0, bias)) for bias in BIASES], atol=1e-7)
    assert many.best.x["bias"] == BIASES[0]


def test_each_lane_fixes_its_own_entries_at_its_own_start():
    starts = {"weights": np.arange(6.0).reshape(3, 2), "bias": BIASES[:3]}
    masks = np.array([[True, False], [False, True], [False, False]])
    many = jh.multistart(squares, starts, fixed={"bias": True, "weights": masks}, jit=False)
    expected = [solved([*~mask, False], start) for mask, start in zip(masks, flat(starts), strict=True)]
    assert_allclose(flat(many.runs.x), expected, atol=1e-8)
    assert_allclose(flat(many.best.x), expected[2], atol=1e-8)
    assert len(many.minima()) == 3


@pytest.mark.tiny_solver
def test_the_bounds_of_a_lane_have_derivatives():
    def biases(lower):
        many = jh.multistart(squares, ONE_START, lower={"bias": lower})
        return jnp.append(many.runs.x["bias"], many.best.x["bias"])

    assert_allclose(jax.jacrev(biases)(BIASES), np.eye(5)[[0, 1, 2, 3, 4, 0]], atol=1e-9)


def test_a_lane_that_never_began_is_clipped_to_its_own_bounds():
    runs = jh.multistart(squares, ONE_START, lower={"bias": BIASES}, max_time=0, jit=False).runs
    assert_allclose(runs.x["bias"], np.maximum(BIASES, 0.25))


@pytest.mark.tiny_solver
def test_a_search_keeps_to_its_own_bounds_and_fixed_leaves():
    box = jh.Box({"a": -3.0, "b": -3.0}, {"a": 3.0, "b": 3.0}, count=3, key=jax.random.key(0))
    lower = np.array([-3.0, 0.5, 2.0])
    runs = jh.basinhopping(
        lambda p: (p["a"] + 1) ** 2 + p["b"] ** 2, box, hops=3, lower={"a": lower}, fixed={"b": True}
    ).runs
    assert_allclose(runs.x["a"], [-1, 0.5, 2], atol=1e-7)
    assert_array_equal(runs.x["b"], box.draw()["b"])


def test_bounds_for_another_number_of_lanes_are_refused():
    with pytest.raises(ValueError, match=r"each of the 3 lanes its own, use the shape \(3, 2\)"):
        jh.multistart(jnp.sum, np.zeros((3, 2)), lower=np.zeros((4, 2)))
