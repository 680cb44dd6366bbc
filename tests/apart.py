"""Running a file of tests in processes of its own, under a time limit: for what may hang, or needs other devices."""

import os
import socket
import subprocess
import sys
from pathlib import Path

TESTS = Path(__file__).parent


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def run_together(commands, seconds, **settings):
    """What each command has printed. All must succeed in time."""
    # gRPC would send even loopback traffic to a proxy.
    env = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")} | settings
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    processes = [subprocess.Popen([sys.executable, *command], env=env, **pipes) for command in commands]
    try:
        outputs = [process.communicate(timeout=seconds)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert not any(process.returncode for process in processes), "\n".join(outputs)
    return outputs


def pytest_on(name, *options):
    return ["-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", TESTS / name, *options]
