"""JAX's persistent compilation cache serves a solve to a second process."""

import subprocess
import sys
from pathlib import Path

import pytest

PROGRAM = """
import sys
import jax
import jaxhybrid as jh

jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.monitoring.register_event_listener(lambda event, **_: print(event))

target = float(sys.argv[2])
res = jh.minimize(lambda x: ((x - target) ** 2).sum(), [0.0, 0.0], gtol=1e-4, jit=True)
assert res.success and abs(res.x.tolist()[0] - target) < 1e-4
"""


def hits_and_misses(folder, target):
    command = [sys.executable, "-c", PROGRAM, str(folder), str(target)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert done.returncode == 0, done.stderr
    return done.stdout.count("/cache_hits"), done.stdout.count("/cache_misses")


@pytest.mark.slow
def test_a_second_process_compiles_nothing_even_for_other_numbers(tmp_path):
    hits, misses = hits_and_misses(tmp_path, 2.0)
    entries = set(tmp_path.iterdir())
    assert hits == 0 and misses > 0
    assert hits_and_misses(tmp_path, 3.0) == (misses, 0)
    assert set(tmp_path.iterdir()) == entries
