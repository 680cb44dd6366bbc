"""`as_optax` in the places where `optax.lbfgs()` stands."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix as optx
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jaxhybrid as jh

X0 = np.array([1.7, 1.0, 0.5, -0.3])


def valley(x, centre=1.0, offset=0.0, reach=jnp.inf):
    """Rosenbrock's, with its minimum at x = centre, and NaN where an entry is larger than `reach`."""
    z = x - centre + 1
    f = jnp.sum(100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2) + offset
    return jnp.where(jnp.max(jnp.abs(x)) > reach, jnp.nan, f)


def stepper(opt, fun, cached=True):
    def step(params, state, **data):
        if cached:
            value, grad = optax.value_and_grad_from_state(fun)(params, state=state, **data)
        else:
            value, grad = jax.value_and_grad(fun)(params, **data)
        grad = optax.tree.conj(grad)
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=fun, **data)
        return optax.apply_updates(params, updates), state

    return step


def scanned(opt, fun, params, steps):
    step = stepper(opt, fun)
    return lax.scan(lambda carry, _: (step(*carry), None), (params, opt.init(params)), length=steps)[0]


OPT = jh.as_optax()


@jax.jit
def _update(x, state, value, grad, data):
    updates, state = OPT.update(grad, state, x, value=value, grad=grad, value_fn=valley, for_another_link=1, **data)
    return optax.apply_updates(x, updates), state


_value_and_grad = jax.jit(jax.value_and_grad(valley))


def advance(x, state, steps=1, cached=False, given=None, **changes):
    """Updates of the default optimiser, which all share one compiled program."""
    data = {"centre": 1.0, "offset": 0.0, "reach": np.inf} | changes
    for _ in range(steps):
        fresh = not (cached and np.isfinite(state.value))
        value, grad = given or (_value_and_grad(x, **data) if fresh else (state.value, state.grad))
        x, state = _update(jnp.asarray(x), state, value, grad, data)
    return x, state


def test_an_update_is_an_iteration_of_minimize_and_costs_the_same():
    expected = jh.minimize(valley, X0, gtol=0.0, maxiter=12)
    x, state, evaluations = X0, OPT.init(X0), 1
    for _ in range(12):
        x, state = advance(x, state, cached=True)
        evaluations += optax.tree.get(state, "num_linesearch_steps")
    assert_allclose(x, expected.x, rtol=1e-7)
    assert evaluations == expected.nfev
    assert optax.tree.get(state, "count") == 12


def test_the_state_keeps_its_types_and_caches_the_new_point():
    before = OPT.init(X0)
    x, after = advance(X0, before)
    assert jax.tree.map(jax.typeof, before) == jax.tree.map(jax.typeof, after)
    assert optax.tree.get(before, "value") == np.inf
    assert_allclose(optax.tree.get(after, "value"), valley(x), rtol=1e-13)
    assert_allclose(optax.tree.get(after, "grad"), jax.grad(valley)(x), rtol=1e-13)


def test_the_solver_is_where_the_rounded_update_lands():
    x, state = X0, OPT.init(X0)
    for _ in range(60):
        x, state = advance(x, state, cached=True, centre=1e-3)
        assert_array_equal(x, state.solver.x)
    assert_allclose(x, 1e-3, atol=1e-10)


def test_parameters_that_were_moved_between_updates():
    x, state = advance(X0, OPT.init(X0), 10)
    moved = x + 2.0
    x, state = advance(moved, state)
    assert valley(x) < valley(moved)
    assert_allclose(state.value, valley(x), rtol=1e-12)
    assert_allclose(advance(x, state, 80)[0], 1, atol=1e-8)


def test_every_minibatch_is_lowered_whatever_its_level():
    x, state = X0, OPT.init(X0)
    for k in range(20):
        batch = {"centre": 1 + 0.1 * (-1) ** k, "offset": 1000.0 * k}
        old, (x, state) = x, advance(x, state, **batch)
        assert valley(x, **batch) < valley(old, **batch)
        assert_allclose(state.value, valley(x, **batch), rtol=1e-12)


@pytest.mark.parametrize("cached", [False, True], ids=["fresh", "stale cache"])
def test_it_rests_at_a_minimum_and_goes_on_when_that_moves(cached):
    x, state = advance(X0, OPT.init(X0), 150, cached)
    assert_allclose(x, 1, atol=1e-10)
    assert all(np.isfinite(leaf).all() for leaf in (state.value, state.grad))
    assert_allclose(advance(x, state, 80, cached, centre=1.5)[0], 1.5, atol=1e-8)


@pytest.mark.parametrize("failure", ["every trial", "value", "gradient"])
def test_a_failed_update_is_zero_and_the_next_one_works(failure):
    x, state = advance(X0, OPT.init(X0), 3)
    value, grad = _value_and_grad(x)
    given = (value * np.nan if failure == "value" else value, grad * np.nan if failure == "gradient" else grad)
    same, state = advance(x, state, given=given, reach=0.0 if failure == "every trial" else np.inf)
    assert_array_equal(same, x)
    if failure == "every trial":
        assert state.value == value
        assert_array_equal(state.grad, grad)
    assert valley(advance(x, state, cached=True)[0]) < value


def test_the_while_loop_recipe_under_vmap_after_clipping():
    opt = optax.chain(optax.clip_by_global_norm(1.0), jh.as_optax(memory=5))

    def going(carry):
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < 200) & (optax.tree.norm(grad) >= 1e-8))

    def solve(centre):
        step = functools.partial(stepper(opt, valley), centre=centre)
        x, state = lax.while_loop(going, lambda carry: step(*carry), (X0, opt.init(X0)))
        return x, optax.tree.get(state, "count")

    centres = jnp.array([-0.5, 0.0, 0.4])
    x, counts = jax.jit(jax.vmap(solve))(centres)
    assert_allclose(x, np.tile(centres[:, None], 4), atol=1e-7)
    assert counts.max() < 200


def test_frozen_parameters_stay_and_a_step_is_capped():
    def fun(p):
        return jnp.sum((p["free"] - p["frozen"]) ** 2) + jnp.sum(p["frozen"] ** 2)

    opt = optax.chain(optax.transforms.freeze({"free": False, "frozen": True}), jh.as_optax("cg", max_step=0.5))
    params = {"free": jnp.zeros(2), "frozen": jnp.array([3.0, 4.0])}
    state, step = opt.init(params), jax.jit(stepper(opt, fun))
    for k in range(1, 13):
        params, state = step(params, state)
        assert_allclose(np.linalg.norm(params["free"]), min(0.5 * k, 5), rtol=1e-6)
    assert_array_equal(params["frozen"], [3, 4])
    assert_allclose(optax.tree.get(state, "grad")["frozen"], [6, 8], rtol=1e-6)


def test_mixed_dtypes_in_a_list_of_scalars():
    def fun(p):
        return (p[0] - 1) ** 2 + 3 * (p[1] - 2) ** 2 + (p[2].astype(jnp.float32) + 3) ** 2

    params = [jnp.float32(0), jnp.float64(0), jnp.bfloat16(0)]
    found, _ = scanned(jh.as_optax(), fun, params, 20)
    assert [leaf.dtype for leaf in found] == [leaf.dtype for leaf in params]
    assert_allclose([float(leaf) for leaf in found], [1, 2, -3], atol=2e-2)


def test_a_value_of_another_dtype_than_the_parameters():
    def fun(p):
        return jnp.sum((p[0] - jnp.float64(2)) ** 2 + (p[1] - p[0]) ** 2)

    found, state = scanned(jh.as_optax(value_dtype=jnp.float64), fun, (jnp.float32(0), jnp.float32(1)), 20)
    assert_allclose(found, [2, 2], rtol=1e-5)
    assert state.value.dtype == jnp.float64


def test_complex_parameters_follow_the_convention_of_optax():
    A, b = jnp.array([[2, 1j], [0.5, 1 - 1j]]), jnp.array([1 + 2j, -1j])

    def fun(z):
        return jnp.sum(jnp.abs(A @ z - b) ** 2)

    for opt in (optax.lbfgs(), jh.as_optax()):
        step, z = jax.jit(stepper(opt, fun)), jnp.zeros(2, complex)
        z, state = step(z, opt.init(z))
        assert_allclose(optax.tree.get(state, "grad"), jax.grad(fun)(z), rtol=1e-12)
        for _ in range(14):
            z, state = step(z, state)
        assert_allclose(z, np.linalg.solve(A, b), atol=1e-6)


def test_as_the_minimiser_of_optimistix_in_float32():
    with jax.enable_x64(False):
        solver = optx.OptaxMinimiser(jh.as_optax("bfgs"), rtol=1e-6, atol=1e-6)
        solution = optx.minimise(valley, solver, jnp.asarray(X0), args=jnp.float32(0.5))
        assert solution.value.dtype == jnp.float32
        assert_allclose(solution.value, 0.5, atol=1e-3)


def test_the_objective_appears_once_in_the_program_and_gets_every_keyword():
    def fun(x, **data):
        return jnp.sum(jnp.tanh(x * data["slope"]))

    def update(x):
        return OPT.update(x, OPT.init(x), x, value=1.0, grad=x, value_fn=fun, slope=2.0)

    assert jax.jit(update).lower(X0).as_text().count("stablehlo.tanh") == 1


def test_eager_updates_see_a_rebound_closure_and_compile_once(caplog):
    def fun(x):
        return jnp.sum((x - target) ** 2)

    opt, x = jh.as_optax("cg"), jnp.zeros(2)
    state, step = opt.init(x), stepper(opt, fun, cached=False)
    with jax.log_compiles():
        for target in jnp.array([[1.0, 2.0], [-3.0, 0.5]]):
            for _ in range(3):
                x, state = step(x, state)
            assert_allclose(x, target, atol=1e-8)
    assert sum(message.startswith("Compiling jit(iterate)") for message in caplog.messages) == 1


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"params": None}, TypeError, "needs `params`"),
        ({"grad": None}, TypeError, "needs `grad`"),
        ({"value_fn": 3.0}, TypeError, "`value_fn` must be a function"),
        ({"value": X0}, ValueError, "`value` must be the loss"),
        ({"grad": X0[:2]}, ValueError, "`grad` has leaves of shapes"),
        ({"state": ()}, TypeError, "`state` must be what `init`"),
    ],
)
def test_a_mistaken_update_names_its_cause(change, error, words):
    call = {"state": OPT.init(X0), "params": X0, "value": 1.0, "grad": X0, "value_fn": valley}
    with pytest.raises(error, match=words):
        OPT.update(X0, **call | change)
