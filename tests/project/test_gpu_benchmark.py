"""`python -m benchmarks gpu`, rehearsed on a CPU at a tiny size."""

import importlib.util
import re

import numpy as np
import pytest

from benchmarks import gpu, gpu_checks, gpu_jobs

TINY = gpu.Sizes(checked_lanes=8, timed_lanes=(20,), unknowns=600)


@pytest.fixture(autouse=True)
def tiny(monkeypatch):
    monkeypatch.setattr(gpu, "ELSEWHERE", TINY)
    monkeypatch.setattr(gpu, "_BUDGETS", (140,))


def rows(figures):
    return {name: rest for table in figures.parts for name, *rest in table.rows}


@pytest.mark.slow
def test_it_checks_and_times_without_a_missing_peer_and_leaves_the_manual_alone(monkeypatch):
    find_spec = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None if name == "optax" else find_spec(name))
    (figures,) = gpu.main()
    found = rows(figures)
    assert all(found[name][0] == "100%" for name in gpu_checks.CHECKS)
    for solver in ("jaxhybrid", "jaxhybrid, `WHILE`", "optimistix", "optimistix, `WHILE`"):
        assert len(found[solver]) == 3 and all(re.fullmatch(r"[\d.,]+ \(\d+\.\d%\)", cell) for cell in found[solver])
    assert all("100.0%" in cell for cell in found["jaxhybrid"])
    assert "optax" not in found and all(float(lead) >= 0 for lead in found["Times faster than the quickest peer"])
    assert not figures.is_for_the_manual


def test_on_a_gpu_it_writes_the_manual_and_begins_nothing_when_it_is_late(monkeypatch):
    monkeypatch.setattr(gpu.jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(gpu, "ON_A_GPU", TINY)
    monkeypatch.setattr(gpu, "_LAST_START", -1)
    monkeypatch.setattr(gpu_checks, "CHECKS", {"Easy": lambda fits: gpu_checks.Finding(True, 1.0, np.ones(1))})
    monkeypatch.delattr(gpu, "_timed")
    (figures,) = gpu.main()
    assert figures.is_for_the_manual and rows(figures)["Easy"] == ["100%", "0e+00"]


@pytest.mark.parametrize(("ended_well", "found"), [(True, 1.001), (True, np.nan), (np.array([True, False]), 1.0)])
def test_a_wrong_answer_ends_it_before_anything_is_timed(ended_well, found, monkeypatch):
    monkeypatch.setattr(gpu_checks, "CHECKS", {"Hard": lambda fits: gpu_checks.Finding(ended_well, found, np.ones(1))})
    with pytest.raises(ArithmeticError, match="These checks failed: Hard"):
        next(gpu.main())


def test_no_start_passes_for_a_solution():
    for job in (*gpu_jobs.batches((20,)), gpu_jobs.large_solve(600)):
        assert job.share_solved(job.start) == 0
