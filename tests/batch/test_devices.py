"""Several devices and several processes. Each needs a process of its own, since JAX counts its devices once."""

import pytest
from apart import TESTS, free_address, pytest_on, run_together

pytestmark = pytest.mark.slow


def test_on_four_devices():
    run_together([pytest_on("batch/on_four_devices.py")], 900, JAX_NUM_CPU_DEVICES="4")


def test_in_two_processes_with_two_devices_each():
    address = free_address()
    commands = [[TESTS / "batch" / "in_two_processes.py", address, rank] for rank in "01"]
    run_together(commands, 600, JAX_NUM_CPU_DEVICES="2", PYTHONPATH=str(TESTS))


def test_the_example_of_two_processes_agrees_on_the_best():
    address = free_address()
    for output in run_together([[TESTS.parent / "examples" / "distributed.py", address, "2", r] for r in "01"], 120):
        assert "the best of 1024 runs on 2 devices is -234.997" in output
