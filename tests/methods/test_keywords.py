"""The keywords of the named methods: what each sets, and the errors for senseless ones."""

import jax
import numpy as np
import pytest

import jaxhybrid as jh
from jaxhybrid import as_published, as_safeguarded, curvature, directions, linesearch
from jaxhybrid.linesearch import Armijo, Bisection, FixedStep


@pytest.mark.parametrize(
    ("name", "settings", "search"),
    [
        ("bfgs", {"s": 2.0, "beta": 0.3, "sigma": 0.4}, Armijo(FixedStep(2.0), c1=0.4, shrink=0.3)),
        ("bfgs", {"t": 2.0, "shrink": 0.3, "c1": 0.4}, Armijo(FixedStep(2.0), c1=0.4, shrink=0.3)),
        ("qn-sd", {"delta": 0.3}, Armijo(c1=0.1)),
        ("bfgs-fr", {"delta": 0.3, "wolfe": False, "rho": None}, Armijo(c1=0.3)),
        ("bfgs-fr", {"wolfe": 1}, Bisection(c1=1e-4, c2=0.01)),
        ("bfgs-fr", {"delta": 0.3, "rho": 0.6}, Bisection(c1=0.3, c2=0.6)),
        ("mfr", {"rho": 0.3, "sigma": 0.6}, Bisection(FixedStep(0.5), 1.0, c1=0.3, c2=0.6)),
    ],
)
def test_each_symbol_sets_its_constant(name, settings, search):
    assert as_published(name, **settings).search == search


def fields(part):
    for name, value in part._fields().items():
        yield name, value
        if hasattr(value, "_fields"):
            yield from fields(value)


@pytest.mark.parametrize("name", jh.METHODS)
def test_each_field_of_each_part_is_a_keyword(name):
    for build in (as_safeguarded,) if name in ("cg", "l-bfgs", "ss-broyden") else (as_safeguarded, as_published):
        method = build(name)
        for field, value in fields(method):
            if field != "eps":
                assert build(name, **{field: value}) == method


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: as_published("cg-broyden", sign=7), "`sign` must be 1 or -1, not 7"),
        (lambda: as_published("mfr", rho=0.95), "`rho` must not exceed `sigma`"),
        (lambda: as_published("mfr", c1=0.95), "`c1` must not exceed `sigma`"),
        (lambda: as_published("bfgs-fr", wolfe=True, delta=0.5), "`delta` must not exceed `rho`"),
        (lambda: as_published("bfgs-fr", wolfe=True, beta=0.3), "`beta` has no effect: `wolfe`"),
        (lambda: as_published("bfgs-fr", rho=0.5, beta=0.3), "`beta` has no effect: `rho`"),
        (lambda: as_published("bfgs-fr", rho=0.5, wolfe=False), "`wolfe=False` has no effect"),
        (lambda: as_published("bfgs-fr", wolfe="no"), "`wolfe` must be True or False, not 'no'"),
        (lambda: as_published("bfgs", restart="no"), "`restart` must be True or False"),
        (lambda: as_published("bfgs", sigma=0.2, c1=0.3), "`sigma` and `c1` are the same"),
        (lambda: as_published("bfgs", sigma=0.2, search=Armijo()), "`sigma` has no effect: `search`"),
        (lambda: as_published("bfgs", sigma=None), "`sigma` must not be None"),
        (lambda: as_published("h1", epsilon1=0.1, gtol=0.2), "`epsilon1` and `gtol` are the same"),
        (lambda: as_published("wh-bfgs-cg", inverse="no"), "`inverse` must be"),
        (lambda: as_safeguarded("wmmdl", mu=2, coefficient=directions.fr), "`mu` has no effect: `coefficient`"),
        (lambda: as_safeguarded("wmmdl", coefficient=directions.MMDL), "`coefficient` must be"),
        (lambda: as_safeguarded("bfgs", c1=0.9), "`c1` must not exceed `c2`"),
        (lambda: as_safeguarded("bfgs", t_max=-1), "`t_max` must be positive"),
        (lambda: as_safeguarded("bfgs", flat=2), "`flat` must be"),
        (lambda: as_safeguarded("bfgs", stopping=1e-6), "`stopping` must be"),
        (lambda: as_safeguarded("bfgs", safeguarded=None), "`safeguarded` must not be None"),
        (lambda: as_safeguarded("bfgs-cg", adaptive="no"), "`adaptive` must be"),
        (lambda: as_safeguarded("qn-sd", adaptive="no"), "`adaptive` must be"),
        (lambda: as_safeguarded("h1", adaptive="no"), "`adaptive` must be"),
        (lambda: as_safeguarded("cg", theta="1"), "`theta` must be a number"),
        (lambda: as_safeguarded("cg", conjugate=True), "`conjugate` has no effect"),
        (lambda: as_safeguarded("dfp", diagonal=True), "`diagonal` has no effect"),
        (lambda: curvature.LimitedMemory(2.5), "`pairs` must be a positive integer"),
        (lambda: curvature.LimitedMemory(conjugate="no"), "`conjugate` must be"),
        (lambda: curvature.Broyden(scaled="no"), "`scaled` must be"),
        (lambda: curvature.Dense(0.5), "`member` must be"),
        (lambda: directions.Hybrid(0.5, 0.5), "`term` must be"),
        (lambda: directions.Restarting(directions.QuasiNewton), "`rule` must be"),
        (lambda: linesearch.Wolfe(strong="no"), "`strong` must be"),
        (lambda: linesearch.FromDecrease("no"), "`newton` must be"),
        (lambda: Armijo(0.5), "`first_step` must be"),
    ],
)
def test_a_senseless_setting_is_refused_by_the_name_that_it_was_given(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_other_spellings_of_flags_and_counts_give_the_same_structure():
    spelt = as_safeguarded("l-bfgs", pairs=4.0, conjugate=1, strong=np.False_)
    plain = as_safeguarded("l-bfgs", pairs=4, conjugate=True, strong=False)
    assert jax.tree.structure(spelt) == jax.tree.structure(plain)
    assert type(spelt.curvature.pairs) is int


def test_traced_settings_pass():
    method = jax.eval_shape(lambda v: as_safeguarded("cg-broyden", sign=v, c1=v, t_max=v, flat=v), 0.5)
    assert method.search.c1.shape == ()


def test_rtol_replaces_a_papers_gtol():
    stopping = as_published("bfgs", rtol=1e-3).stopping
    assert (stopping.gtol, stopping.rtol) == (None, 1e-3)


def test_a_papers_words_do_not_outlast_its_call():
    with pytest.raises(ValueError, match="`rho`"):
        as_published("mfr", rho=2)
    with pytest.raises(ValueError, match="`c1` must not exceed `c2`"):
        Bisection(c1=0.95)
