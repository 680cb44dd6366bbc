"""`as_optax` with `lower` and `upper`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from objectives import rosenbrock

import jaxhybrid as jh
from jaxhybrid.interop._optax.landing import step_within

X0 = np.array([0.2, 1.0, 0.5])
LOWER, UPPER = np.array([-np.inf, -1, 0.3]), np.array([0.7, np.inf, 2])
SEEN = []


def objective(x, slope):
    """Rosenbrock's function, or a plane if it has a slope."""
    jax.debug.callback(lambda x: SEEN.append(np.array(x)), x)
    return jnp.where(slope == 0, rosenbrock(x), slope * jnp.sum(x))


@jax.jit
def _update(x, state, value, grad, lower, upper, slope):
    opt = jh.as_optax(lower=lower, upper=upper)
    updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=objective, slope=slope)
    return optax.apply_updates(x, updates), state


_value_and_grad = jax.jit(jax.value_and_grad(objective))


def path(x, steps, lower=LOWER, upper=UPPER, slope=0.0, state=None, cached=True):
    """The parameters after each update, which like every evaluation must be in the box. All share one program."""
    x, lower, upper = jnp.asarray(x), np.full(3, lower), np.full(3, upper)
    state, points = state or jh.as_optax(lower=lower, upper=upper).init(x), []
    for _ in range(steps):
        given = (state.value, state.grad) if cached and np.isfinite(state.value) else _value_and_grad(x, slope)
        jax.effects_barrier()
        SEEN.clear()
        x, state = jax.block_until_ready(_update(x, state, *given, lower, upper, slope))
        jax.effects_barrier()
        assert len(SEEN) == state.num_linesearch_steps
        assert all(((lower <= point) & (point <= upper)).all() for point in SEEN)
        points.append(x)
    points = np.array(points)
    reachable = points[1:] if (lower == upper).any() else points
    assert_array_equal(reachable, np.clip(reachable, lower, upper))
    return points, state


@pytest.mark.parametrize("cached", [True, False])
@pytest.mark.parametrize("x0", [X0, np.array([5.0, -5.0, 5.0])], ids=["inside", "outside"])
def test_the_updates_are_the_iterations_of_minimize(x0, cached):
    expected = jh.minimize(rosenbrock, x0, lower=LOWER, upper=UPPER, gtol=1e-9, maxiter=60, history="x")
    points, state = path(x0, 60, cached=cached)
    assert_allclose(points[:8], expected.history.x[1:9], rtol=1e-7)
    assert_allclose(points[-1], expected.x, rtol=1e-8)
    assert (points[-1, 0], points[-1, 2]) == (0.7, 0.3)
    assert_allclose(state.grad, expected.jac, atol=1e-6)


@pytest.mark.parametrize("slope", [1.0, -1.0])
def test_a_bound_that_no_sum_rounds_to_is_met_by_the_next_update(slope):
    assert 1 + (0.1 - 1) < 0.1
    points, state = path(slope * np.array([1.0, 0.15, 3.0]), 3, *sorted([0.1 * slope, 4 * slope]), slope)
    assert_allclose(points[0], 0.1 * slope, rtol=1e-14)
    assert_array_equal(points[1:], 0.1 * slope)
    assert_allclose(state.value, 0.3)


@pytest.mark.parametrize("dtype", [jnp.float64, jnp.float32, jnp.bfloat16])
def test_no_update_rounds_to_a_point_outside(dtype):
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=(3, 5000)) * 10.0 ** rng.integers(-4, 4, (3, 5000))
    lower, x, upper = jnp.asarray(np.sort(numbers, axis=0), dtype)
    for bound in (lower, upper):
        reached = optax.apply_updates(x, jax.jit(step_within)(x, bound, lower, upper))
        assert ((lower <= reached) & (reached <= upper)).all()
        assert (abs(reached - bound) <= 2 * jnp.finfo(dtype).eps * (abs(x) + abs(bound))).all()


def test_the_values_at_a_start_outside_are_ignored():
    x0 = jnp.array([5.0, -5.0, 5.0])
    state = jh.as_optax(lower=LOWER, upper=UPPER).init(x0)
    x, after = _update(x0, state, jnp.float64(np.nan), x0 * np.nan, LOWER, UPPER, 0.0)
    assert_array_equal(x, path(x0, 1)[0][0])
    assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, after)


def test_equal_bounds_fix_a_parameter_that_starts_elsewhere():
    points, _ = path(X0, 40, [-np.inf, 0.1, -np.inf], [np.inf, 0.1, np.inf])
    assert_array_equal(points[1:, 1], 0.1)
    assert_allclose(jax.grad(rosenbrock)(points[-1])[::2], 0, atol=1e-7)


def test_the_box_may_change_between_updates():
    points, state = path(X0, 5)
    points, state = path(points[-1], 30, 1.5, 3.0, state=state)
    assert points[-1, 0] == 1.5
    assert_allclose(path(points[-1], 60, -5.0, 5.0, state=state)[0][-1], 1, atol=1e-7)


def test_traced_bounds_that_cross_give_a_zero_update():
    state = jh.as_optax(lower=LOWER).init(X0)
    x, state = _update(jnp.asarray(X0), state, *_value_and_grad(X0, 0.0), UPPER, LOWER, 0.0)
    assert_array_equal(x, X0)
    assert state.solver.status == jh.Status.INVALID_BOUNDS and state.num_linesearch_steps == 0
    assert_array_equal(path(x, 1, state=state)[0], path(X0, 1)[0])


def test_a_prefix_with_mixed_dtypes_and_a_frozen_leaf():
    def fun(p):
        return sum(jnp.sum((leaf.astype(jnp.float64) + 2) ** 2) for leaf in jax.tree.leaves(p))

    def step(carry, _):
        value, grad = optax.value_and_grad_from_state(fun)(carry[0], state=carry[1])
        updates, state = opt.update(grad, carry[1], carry[0], value=value, grad=grad, value_fn=fun)
        return (optax.apply_updates(carry[0], updates), state), None

    params = {"bounded": [jnp.float32(1), jnp.float64(3)], "frozen": jnp.ones(1), "open": jnp.ones(2)}
    opt = optax.chain(
        optax.transforms.freeze({"bounded": False, "frozen": True, "open": False}),
        jh.as_optax(lower={"bounded": 0.7, "frozen": 0, "open": None}, memory=3),
    )
    found, _ = jax.lax.scan(step, (params, opt.init(params)), length=15)[0]
    # In float32, the number nearest to 0.7 is below it.
    assert found["bounded"] == [np.nextafter(np.float32(0.7), np.float32(1)), 0.7] and found["frozen"] == 1
    assert_allclose(found["open"], -2)


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"bounds": [(0, 1)]}, TypeError, "Use `lower=` and `upper=`"),
        ({"lower": {"w": 1}, "upper": 0}, ValueError, r"between `lower\['w'\]`, 1, and `upper`, 0"),
        ({"lower": {"v": 1}}, ValueError, "`lower` has the key 'v'"),
        ({"upper": np.ones(2)}, ValueError, "`upper` has the shape"),
        ({"lower": 0, "method": jh.as_published("cg-fr")}, ValueError, "No paper states bounds"),
        ({"lower": 0, "format": 1}, ValueError, "Format 1 had no bounds"),
    ],
)
def test_mistaken_bounds_name_their_cause(keywords, error, words):
    with pytest.raises(error, match=words):
        jh.as_optax(**keywords).init({"w": X0})


def test_a_state_must_come_from_an_optimiser_that_has_bounds_too():
    with pytest.raises(ValueError, match="made without bounds"):
        jh.as_optax(lower=0).update(X0, jh.as_optax().init(X0), X0, value=1.0, grad=X0, value_fn=rosenbrock)
