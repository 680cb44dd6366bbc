"""`as_published` against the NumPy transcriptions of the papers, and against the 2022 paper's printed table."""

import collections

import jax.numpy as jnp
import naive
import numpy as np
import pytest

import jaxhybrid as jh
from jaxhybrid import Status, directions

ITERATIONS = 6
A = np.array([[3.0, 1, 0, 0.5], [1, 2, -0.5, 0], [0, -0.5, 1, 0.2], [0.5, 0, 0.2, 0.4]])
RIPPLE = np.array([1.0, 2.5, 2.0, 1.5])
STARTS = np.random.default_rng(0).uniform(-2, 2, (6, 4)) * np.array([1, 1, 1, 1, 0.1, 0.1])[:, None]
SCALES = [1.0, 0.1, 4.0, 0.4, 1.0, 0.2]


def rippled(x, scale):
    """Concave near the origin, so that some updates are skipped. The scales make unit steps too long and too short."""
    return scale * (x @ A @ x / 2 + RIPPLE @ jnp.cos(x) + jnp.sum(x**4) / 20)


def reference(scale):
    def objective(x):
        f = x @ A @ x / 2 + RIPPLE @ np.cos(x) + np.sum(x**4) / 20
        return scale * f, scale * (A @ x - RIPPLE * np.sin(x) + x**3 / 5)

    return objective


WOLFE = {"rho": 0.05, "sigma": 0.6}
VARIANTS = [f"bfgs-{beta}" for beta in ("fr", "prp", "hs", "dy", "ls", "cd", "ban")]
# The paper that states each method, and values for the constants that it leaves out.
STATED = {
    **{name: (2014, {}) for name in ("bfgs", "cg-fr", "cg-prp", "cg-hs")},
    "bfgs-cg": (2014, {"eta": 0.05}),
    **{name: (2018, {"eta": 0.3}) for name in VARIANTS},
    "broyden": (2017, {"phi": 0.3}),
    "dfp": (2017, {}),
    "cg-broyden": (2017, {"eta": 0.05, "phi": 0.3}),
    "qn-sd": (2017, {"eta": 0.8, "delta": 0.2}),
    **dict.fromkeys(("wmlscd", "mfr", "mdy", "nh1", "nh2", "wh-bfgs-cg"), (2022, WOLFE)),
    "wmmdl": (2022, WOLFE | {"mu": 1.7}),
    "h1": (1999, {}),
    "h2": (1999, {}),
}


def compare(name, **options):
    """Check iterates, evaluations and status from every start, and return the branches that the runs took."""
    paper, constants = STATED[name]
    settings = constants | options
    own = {"coefficient": getattr(directions, settings["coefficient"])} if "coefficient" in settings else {}
    method = jh.as_published(name, **settings | own)
    events = collections.Counter()
    for x0, scale in zip(STARTS, SCALES, strict=True):
        expected = naive.published(name, reference(scale), x0, ITERATIONS, **{"paper": paper} | settings)
        res = jh.minimize(rippled, x0, (scale,), method=method, maxiter=ITERATIONS, history="x")
        np.testing.assert_allclose(res.history.x, expected.xs, rtol=0, atol=1e-10)
        assert res.nfev == expected.nfev
        assert (res.status == Status.UPHILL) == bool(expected.events["uphill"] and not options.get("restart"))
        events += expected.events + collections.Counter({Status(int(res.status)): 1})
    return events


def test_every_method_with_a_paper_is_transcribed():
    assert set(jh.METHODS) - set(STATED) == {"l-bfgs", "cg", "ss-broyden"}


@pytest.mark.parametrize("name", STATED)
def test_first_iterates(name):
    events = compare(name)
    assert events["retry"] and events[Status.MAXITER]
    if name in ("h1", "h2"):
        assert events["keep"] and events["switch"]
    if name in ("bfgs", "bfgs-cg", "broyden", "dfp", "cg-broyden", "qn-sd", "wh-bfgs-cg"):
        assert events["skip"]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("bfgs", {"paper": 1999}),
        ("bfgs", {"s": 2.0, "beta": 0.3, "sigma": 0.4}),
        ("bfgs-cg", {"paper": 2018}),
        ("bfgs-cg", {"eta": 0.0}),
        ("bfgs-fr", {"s": 3.0, "beta": 0.7, "delta": 0.3}),
        ("bfgs-dy", {"wolfe": True}),
        ("bfgs-dy", {"rho": 0.5, "delta": 0.2, "s": 0.25}),
        ("broyden", {"phi": 0.0}),
        ("broyden", {"phi": 1.0}),
        ("cg-broyden", {"sign": -1, "eta": 0.5, "phi": 0.8}),
        ("cg-broyden", {"coefficient": "fr", "eta": 0.5}),
        ("cg-broyden", {"coefficient": "hs", "eta": 0.5}),
        ("cg-broyden", {"coefficient": "ls", "eta": 0.5}),
        ("qn-sd", {"phi": 0.6}),
        ("wmlscd", {"s": 0.1, "rho": 0.3, "sigma": 0.4}),
        ("wmmdl", {"mu": 5.0}),
    ],
    ids=str,
)
def test_options(name, options):
    compare(name, **options)


@pytest.mark.parametrize(("name", "eta"), [("bfgs-cg", 0.3), ("cg-broyden", 3.0)])
def test_an_uphill_direction_ends_the_run_or_restarts_it(name, eta):
    assert compare(name, eta=eta)[Status.UPHILL]
    restarted = compare(name, eta=eta, restart=True)
    assert restarted["uphill"] and not restarted[Status.UPHILL]


def test_the_1999_rule_stops_on_the_gradient_or_on_the_step():
    assert compare("h1", epsilon1=0.05)[Status.CONVERGED]
    assert compare("h1", epsilon2=0.1)[Status.SMALL_STEP]


@pytest.mark.parametrize("name", STATED)
def test_stopping_constants(name):
    stop = jh.as_published(name).stopping
    expected = (1e-4, 5e-5) if STATED[name][0] == 1999 else (1e-6, None)
    assert (stop.gtol, stop.xtol, stop.ftol, stop.maxiter) == (*expected, None, 10_000)


def example_5_1(x):
    return jnp.sum(jnp.exp(x) - x)


@pytest.mark.parametrize(
    ("name", "n", "nit", "gnorm"),
    [
        ("wmlscd", 3, 19, "8.0732e-07"),
        ("wmmdl", 3, 19, "8.0732e-07"),
        ("wh-bfgs-cg", 3, 5, "1.4372e-08"),
        ("wmlscd", 100, 22, "5.8263e-07"),
        ("wmmdl", 100, 22, "5.8263e-07"),
        ("wh-bfgs-cg", 100, 5, "8.2976e-08"),
        ("wh-bfgs-cg", 500, 5, "1.8554e-07"),
    ],
)
def test_example_5_1_of_2022_to_the_printed_digits(name, n, nit, gnorm):
    method = jh.as_published(name, rho=1e-4, sigma=0.9, **({"mu": 1.2} if name == "wmmdl" else {}))
    res = jh.minimize(example_5_1, np.ones(n), method=method)
    assert res.success
    assert (int(res.nit), f"{np.linalg.norm(res.jac):.4e}") == (nit, gnorm)
