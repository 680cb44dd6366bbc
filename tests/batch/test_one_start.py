"""`multistart` with one start for many data sets. `test_covariance.py` runs such a batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhybrid as jh
from jaxhybrid._batch.starts import share_one_start


def wells(p, centre, shift):
    return jnp.sum(((p["x"] - centre) ** 2 - 1) ** 2) + (p["y"] - shift) ** 2


START = {"x": np.array([[3.0, -3.0]]), "y": np.zeros(1)}
CENTRES = np.linspace(0, 0.5, 10).reshape(2, 5)


def test_every_data_set_gets_the_start():
    (x, y), lanes = share_one_start([START["x"], START["y"]], (CENTRES, 2.0), (1, None))
    assert lanes == 5 and y.shape == (5,)
    assert_allclose(x, np.tile(START["x"], (5, 1)))


@pytest.mark.parametrize(("centre", "axes", "lanes"), [(CENTRES, (1, None), 5), (CENTRES[:, 0], None, 1)])
def test_the_data_decide_the_number_of_runs_also_when_traced(centre, axes, lanes):
    many = jax.eval_shape(lambda start, c: jh.multistart(wells, start, (c, 2.0), args_axes=axes), START, centre)
    assert many.runs.x["x"].shape == (lanes, 2)


@pytest.mark.parametrize(
    ("starts", "args", "words"),
    [
        (1, (np.zeros((3, 2)), np.zeros(4)), r"one positive size, but have \[3, 4\]"),
        (1, (np.zeros((0, 2)), np.zeros(0)), "one positive size"),
        (1, (np.zeros((3, 2)), 2.0), "not an array with that axis"),
        (2, (np.zeros((4, 2)), np.zeros(4)), "there are 2 starts"),
    ],
)
def test_sizes_that_disagree_are_refused(starts, args, words):
    with pytest.raises(ValueError, match=words):
        jh.multistart(wells, {"x": np.zeros((starts, 2)), "y": np.zeros(starts)}, args, args_axes=0)
