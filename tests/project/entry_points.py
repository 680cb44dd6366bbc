"""Call each public entry point once, where only the wheel and its declared dependencies are installed."""

import importlib.util
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

import jaxhybrid as jh
from jaxhybrid import bench, plot, problems


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def refusal(call):
    try:
        call()
    except ImportError as error:
        return str(error)
    raise AssertionError("This needs an extra, and should have said so.")


assert "site-packages" in jh.__file__ and importlib.util.find_spec("matplotlib") is None
x0 = np.zeros(2)

res = jh.minimize(bowl, x0, history=True)
assert res.success and "CONVERGED" in str(res)
assert jh.minimize(bowl, res.x, hess_inv0=jh.cold_start(bowl, res.x)[1]).success
assert np.allclose(jh.covariance(bowl, res).stderr, 0.5**0.5)
assert jh.step(bowl, pickle.loads(pickle.dumps(jh.init(bowl, x0))), iterations=100).done
assert jh.minimize(bowl, x0, method=jh.as_published("bfgs")).success
assert jh.minimize(bowl, x0, method=jh.as_safeguarded("cg")).success

assert jh.minimize(bowl, x0, zero=jnp.sum, nonnegative=lambda x: x[0] - 1).success
assert jh.least_squares(lambda x: x - 1, x0).success
line = jh.fit(jnp.multiply, 1.0, [1, 2, 3], [2.1, 3.9, 6.0])
assert line.success and line.predict([4])[1] > 0 and "degrees of freedom" in str(line)
assert np.allclose(jh.interop.curve_fit(lambda t, a: a * t, [1, 2, 3], [2.1, 3.9, 6.0])[0], line.x)

box = jh.Box(x0, x0 + 2, 4, jax.random.key(0), sampling="sobol")
many = jh.multistart(bowl, box)
assert len(many.minima()) == 1 and many.unseen() == 0
assert jh.basinhopping(bowl, box, hops=2).best.success

assert jh.interop.minimize(bowl, x0, method="BFGS").success
assert scipy.optimize.minimize(scipy.optimize.rosen, x0, jac=scipy.optimize.rosen_der, method=jh.as_scipy()).success
optimiser = jh.as_optax()
value, grad = jax.value_and_grad(bowl)(x0)
updates, state = optimiser.update(grad, optimiser.init(x0), x0, value=value, grad=grad, value_fn=bowl)
assert bowl(optax.apply_updates(x0, updates)) < value and bowl(jh.interop.best_params(state)) < value

problem = problems.get("rosenbrock")
assert problems.collection(next(iter(problems.COLLECTIONS)))
with tempfile.TemporaryDirectory() as folder:
    file = Path(folder) / "runs.csv"
    runs = bench.run(["bfgs"], [problem], csv=file)
    assert "bfgs" in bench.table(bench.read_csv(file)) and len(runs) == len(bench.read_csv(file))
command = subprocess.run([Path(sys.executable).with_name("jaxhybrid"), "--version"], capture_output=True, check=True)
assert jh.__version__ in command.stdout.decode()

assert "jaxhybrid[plot]" in refusal(lambda: plot.convergence(res))
assert "matplotlib" in refusal(lambda: bench.plot(runs))
assert "matplotlib" in refusal(lambda: bench.profile({"bfgs": [1.0]}))
assert "jaxhybrid[progress]" in refusal(lambda: jh.minimize(bowl, x0, progress=True))
print("Every entry point works.")
