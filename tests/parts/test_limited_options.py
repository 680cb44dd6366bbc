"""Conjugate pairs and the learned diagonal, against naive transcriptions and in whole solves."""

import functools

import jax
import jax.numpy as jnp
import naive
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxhybrid as jh
from jaxhybrid.curvature import LimitedMemory, Pair

N = 8


@jax.jit
def update(model, H, pair):
    H, Hg = model.update(H, pair)
    return H, Hg, jax.vmap(model.apply, (None, 1), 1)(H, jnp.eye(N))


def walk(model, steps):
    """Feed the model these pairs as the loop would. After each: the stored form, Hg, g and the matrix."""
    g = np.ones(N)
    H, Hg = model.at(model.init(jnp.zeros(N)), g)
    for s, y in steps:
        H, Hg, matrix = update(model, H, Pair(s, y, g + y, g, Hg))
        g = g + y
        yield H, Hg, g, np.asarray(matrix)


def hessian(rng):
    root = (np.eye(N) + 0.2 * rng.normal(size=(N, N))) * np.geomspace(0.1, 10, N)
    return root.T @ root


@pytest.mark.parametrize(("conjugate", "diagonal"), [(True, False), (False, True), (True, True)])
@pytest.mark.parametrize("m", [2, 5])
def test_against_a_naive_transcription(m, conjugate, diagonal):
    """Every third pair comes from another Hessian, and is stored plain. Two have no positive curvature."""
    rng = np.random.default_rng(m)
    A, other = hessian(rng), hessian(rng)
    steps = [(s, (other if i % 3 == 2 else A + 1e-3 * other) @ s) for i, s in enumerate(rng.normal(size=(20, N)))]
    steps[0], steps[7] = (steps[0][0], -steps[0][1]), (steps[7][0], 0 * steps[7][1])
    plain, kept, corrected = [], [], 0
    for (s, y), (_, Hg, g, found) in zip(steps, walk(LimitedMemory(m, conjugate, diagonal), steps), strict=True):
        if s @ y > 0:
            plain.append((s, y))
            kept.append(naive.conjugated(s, y, *kept[-1]) if conjugate and kept else (s, y))
            corrected += kept[-1][0] is not s
        first = np.ones(N)
        if plain:
            s, y = plain[-1]
            first = naive.diagonal(plain) if diagonal else first * (s @ y) / (y @ y)
        H = functools.reduce(lambda H, pair: naive.inverse_bfgs(H, *pair), kept[-m:], np.diag(first))
        tolerance = 1e-4 if diagonal else 1e-9  # the diagonal's power is taken in float32
        assert_allclose(found, H, atol=tolerance * np.abs(H).max())
        assert_allclose(Hg, found @ g, atol=1e-9 * np.abs(Hg).max())
    assert 3 < corrected < len(kept) - 3 if conjugate else corrected == 0


@given(seed=st.integers(0, 10_000), diagonal=st.booleans())
def test_on_a_quadratic_pairs_are_conjugate_and_two_secant_equations_hold(seed, diagonal):
    rng = np.random.default_rng(seed)
    A = hessian(rng)
    steps = [(s, A @ s) for s in rng.normal(size=(9, N)) / np.geomspace(0.1, 10, N)]
    for k, (H, _, _, matrix) in enumerate(walk(LimitedMemory(5, True, diagonal), steps)):
        assert np.linalg.eigvalsh(matrix + matrix.T).min() > 0
        if k:
            (s, y), (s_last, y_last) = (H.pair(jnp.int32(slot % 5)) for slot in (k, k - 1))
            assert_allclose([s @ y_last, s_last @ y], 0, atol=1e-9 * np.sqrt((s @ y) * (s_last @ y_last)))
            for step, change in ((s, y), (s_last, y_last), steps[k]):
                assert_allclose(matrix @ change, step, atol=1e-7 * np.abs(step).max())


def test_the_hybrids_use_both_and_the_baselines_neither():
    refined = {name for name in jh.METHODS if jh.as_safeguarded(name).conjugate and jh.as_safeguarded(name).diagonal}
    assert {"bfgs-cg", "bfgs-prp", "wh-bfgs-cg"} <= refined and not {"bfgs", "l-bfgs", "cg", "dfp"} & refined
    assert not jh.as_published("bfgs-cg").conjugate


def uneven(x):
    return jnp.sum(
        jnp.logspace(-4, 0, x.size, dtype=x.dtype) * ((x - 1) ** 2 + (x - 1) ** 4 + (x - jnp.roll(x, 1)) ** 2 / 10)
    )


def test_the_diagonal_saves_most_evaluations_on_uneven_unknowns_in_float32_and_either_h_starts_the_other():
    x0 = np.zeros(600, np.float32)
    ours, plain = (jh.minimize(uneven, x0, method=method, gtol=1e-5) for method in ("bfgs-cg", "bfgs"))
    assert ours.success and plain.success and 3 * ours.nfev < plain.nfev
    assert jh.minimize(uneven, x0, hess_inv0=ours.hess_inv, method="bfgs", memory=40, gtol=1e-5).success
    assert jh.minimize(uneven, x0, hess_inv0=plain.hess_inv, memory=40, gtol=1e-5).success
