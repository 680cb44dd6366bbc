"""Several devices and several processes. Each needs a process of its own, since JAX counts its devices once."""

import os
import socket
import subprocess
import sys
from pathlib import Path

TESTS = Path(__file__).parent


def test_on_four_devices():
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", TESTS / "on_four_devices.py"]
    run = subprocess.run(command, env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"}, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr


def test_two_processes_agree_on_the_best():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, TESTS.parent / "examples" / "distributed.py", address, "2"]
    # gRPC would send even loopback traffic to a proxy.
    env = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    processes = [subprocess.Popen([*command, rank], stdout=subprocess.PIPE, text=True, env=env) for rank in "01"]
    try:
        outputs = [process.communicate(timeout=120)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    for output in outputs:
        assert "the best of 1024 runs on 2 devices is -234.997" in output
