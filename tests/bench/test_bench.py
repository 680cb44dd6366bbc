"""The benchmark runner and its CSV."""

import csv
import dataclasses
import io
import math
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhybrid as jh
from jaxhybrid import bench
from jaxhybrid.bench import _digest, _programs
from jaxhybrid.problems import Problem, get

# Written by format 1. Later releases must go on reading it, so it is never regenerated.
STORED = Path(__file__).parents[1] / "fixtures" / "bench-format-1.csv"

ROSENBROCK = dataclasses.replace(get("rosenbrock"), starts=[[-1.2, 1.0], [2.0, 2.0]])
METHODS = {
    "plain": jh.as_published("bfgs"),
    "η=0": jh.as_published("bfgs-cg", eta=0),
    "small": jh.as_published("bfgs-cg", eta=1e-4, restart=True),
    "short": jh.as_published("bfgs-cg", eta=1e-4, maxiter=3),
}


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """The runs of METHODS, the bytes of their CSV, and the seconds that each compilation of a solver took."""
    path, compilations = tmp_path_factory.mktemp("bench") / "runs.csv", []

    def listen(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration") and "solve" in fun_name:
            compilations.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        runs = bench.run(METHODS, ROSENBROCK, csv=path)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    return runs, path.read_bytes(), compilations


def test_runs_match_minimize(first):
    for run in (run for run in first[0] if run.method == "small"):
        alone = jh.minimize(ROSENBROCK.fun, ROSENBROCK.starts[run.start], method=METHODS["small"], jit=True)
        assert (run.nit, run.nfev, run.solved) == (alone.nit, alone.nfev, True)
        assert run.gnorm == pytest.approx(np.linalg.norm(alone.jac), rel=1e-3)
    counts = {label: [run.nfev for run in first[0] if run.method == label] for label in METHODS}
    assert counts["plain"] == counts["η=0"] != counts["small"]
    assert {(run.solved, run.status, run.nit) for run in first[0] if run.method == "short"} == {(False, "MAXITER", 3)}


def test_one_compilation_serves_all_and_is_not_timed(first):
    runs, _, compilations = first
    assert len(compilations) == 1
    assert 0 < max(run.seconds for run in runs) < compilations[0] / 4


def test_the_solvers_word_is_not_taken_and_float64_is_local(monkeypatch):
    def liar(fun, x0, method):
        return jh.Result(x0, 0.0, 0 * x0, None, None, True, jnp.int32(0), jnp.int32(1), jnp.int32(1), None)

    monkeypatch.setattr(_programs, "minimize", liar)
    with jax.enable_x64(False):
        [run] = bench.run(["bfgs"], get("rosenbrock"))
        assert jnp.zeros(1).dtype == jnp.float32
    assert (run.status, run.solved) == ("CONVERGED", False)
    assert run.gnorm == pytest.approx(math.hypot(215.6, 88), rel=1e-13)


def test_an_exception_fails_only_its_own_runs_and_is_retried_once_mended(tmp_path):
    def broken(k):
        raise RuntimeError("no β\nsecond line")

    path = tmp_path / "runs.csv"
    vector = Problem("vector", lambda x: x, [[1.0, 2.0]])
    methods = {"mine": jh.as_safeguarded("bfgs-cg", coefficient=broken), "bfgs": "bfgs"}
    runs = bench.run(methods, [vector, get("booth")], csv=path)
    assert [run.status for run in runs] == ["ERROR", "ERROR", "ERROR", "CONVERGED"]
    assert "mine on booth: RuntimeError: no β" in bench.table(bench.read_csv(path))
    with pytest.warns(UserWarning, match="kept as"):
        assert bench.run({"mine": "bfgs"}, get("booth"), csv=path)[0].solved
    assert [run.solved for run in bench.read_csv(path)] == [False, False, True, True]


@pytest.mark.filterwarnings("ignore:.*last line is incomplete")
def test_a_file_cut_at_any_byte_gives_its_whole_rows(first, tmp_path):
    runs, data, _ = first
    path = tmp_path / "torn.csv"
    for end in range(data.index(b"small")):
        path.write_bytes(data[:end])
        whole = runs[: max(0, data[: end + 1].count(b"\n") - 1)]
        # Cut before or after its digest, a row looks like a peer's or like format 1's, and has every measurement.
        cut = re.search(rb"\n(?:[^,\n]*,){13}(s\w{12} ?)?\Z", data[:end])
        if cut:
            whole.append(runs[len(whole)]._replace(settings=(cut[1] or b"").decode().strip()))
        assert bench.read_csv(path) == whole


@pytest.mark.parametrize(("cut", "repeated"), [(0, 0), (1, 0), (5, 1), (60, 1)])
@pytest.mark.filterwarnings("ignore:.*last line is incomplete")
def test_resuming_a_torn_file(first, tmp_path, stub, cut, repeated):
    runs, data, _ = first
    path = tmp_path / "torn.csv"
    path.write_bytes(data[: len(data) - cut])
    resumed = bench.run(METHODS, ROSENBROCK, csv=path)
    assert len(stub) == repeated
    assert resumed[:-1] == runs[:-1]
    assert bench.read_csv(path) == resumed
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    "change",
    [
        {"gtol": 1e-3},
        {"maxiter": 50},
        {"methods": {"small": jh.as_published("bfgs-cg", eta=2e-4, restart=True)}},
        {"methods": {"small": jh.as_published("bfgs-cg", eta=1e-4, restart=True, coefficient=jh.directions.fr)}},
        {"problems": dataclasses.replace(ROSENBROCK, starts=[[0.0, 0.0]])},
        {"problems": dataclasses.replace(ROSENBROCK, fun=lambda x: 2 * ROSENBROCK.fun(x))},
    ],
)
def test_other_settings_are_refused(first, tmp_path, change):
    path = tmp_path / "runs.csv"
    path.write_bytes(first[1])
    with pytest.raises(ValueError, match="under other settings"):
        bench.run(**{"methods": METHODS, "problems": ROSENBROCK} | change, csv=path)
    assert path.read_bytes() == first[1]


def test_the_digest_sees_the_data_of_a_closure():
    digests = [_digest.of_function(lambda x, c=c: x @ np.array([1.0, c]), np.ones(2)) for c in (2.0, 2.0, 3.0)]
    assert digests[0] == digests[1] != digests[2]


def saved(data, separator=",", cell=lambda text: text, encoding="utf-8", above="", order=1, **dialect):
    rows = [[cell(text) for text in row][::order] for row in csv.reader(io.StringIO(data.decode()))]
    text = io.StringIO()
    csv.writer(text, delimiter=separator, **dialect).writerows(rows)
    return (above + text.getvalue()).encode(encoding)


def german(text):
    number = text[:1].isdigit() or text[:1] == "-"
    grouped = f"{int(text):,}".replace(",", ".") if text.isdigit() else text.replace(".", ",").upper()
    return grouped if number else {"True": "WAHR", "False": "FALSCH"}.get(text, text)


def test_format_1_is_read():
    runs = bench.read_csv(STORED)
    assert runs[0][:8] == ("bfgs", "rosenbrock", 2, 0, True, "CONVERGED", 35, 44)
    assert runs[1][:8] == ("published:bfgs-cg:eta=0.01,restart=true", "wood", 4, 2, False, "MAXITER", 10000, 479123)
    assert runs[1][8:11] == (1.25, -1234.5, 3.5e-05)
    assert math.isnan(runs[2].fun)
    assert runs[2].error == 'ValueError: "β", twice; no'


@pytest.mark.parametrize(
    "form",
    [
        {"encoding": "utf-8-sig"},
        {"encoding": "utf-16", "separator": "\t"},
        {"encoding": "utf-16-be"},
        {"separator": ";", "cell": german, "above": "sep=;\n"},
        {"cell": german},
        {"cell": lambda text: text.replace(" ", "\xa0")},
        {"cell": lambda text: "" if text == "nan" else text},
        {"cell": lambda text: text.upper() if text in ("True", "False", "nit") else f" {text} "},
        {"cell": lambda text: f"{int(text):,.2f}" if text.isdigit() else text},
        {"above": "My results,,,\r\n,,,\r\n", "order": -1, "quoting": csv.QUOTE_ALL, "lineterminator": "\r"},
    ],
)
def test_spreadsheet_forms(tmp_path, form):
    path = tmp_path / "saved.csv"
    path.write_bytes(saved(STORED.read_bytes(), **form))
    assert repr(bench.read_csv(path)) == repr(bench.read_csv(STORED))


def test_resuming_a_spreadsheets_file_keeps_a_copy(first, tmp_path, stub):
    path, data = tmp_path / "runs.csv", saved(first[1], ";", german, "utf-16")
    path.write_bytes(data)
    with pytest.warns(UserWarning, match="kept as"):
        runs = bench.run(METHODS | {"new": "cg"}, ROSENBROCK, csv=path)
    assert len(stub) == 2
    assert bench.read_csv(path) == runs
    assert (tmp_path / "runs.csv.1.bak").read_bytes() == data


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b"\n1,bfgs,", b"\n3,bfgs,", "line 2 has format 3"),
        (b"nfev", b"evaluations", "lacks the column nfev"),
        (b"nfev", b"nit", "`nit` twice"),
        (b"True", b"perhaps", "line 2 has 'perhaps' in the column `solved`"),
        (b",35,", b",35.5,", "whole number"),
        (b",35,", b",,", "empty"),
        (b",35,", b",", "line 2 has 13 cells"),
        (b"1.25", b"1,25", "line 3 has 15 cells"),
        (b"1.25", b'"1,25"', "points and commas are mixed"),
        (b"1.25", b"####", "expected a number"),
        (b"479123", b"479.123", "between its thousands"),
        (b"0.000125", b"NaN", "column `seconds`: a solved run has a finite"),
        (b"1.5e-07", b"", "column `gnorm`: a solved run has a finite"),
        (b"wood", b"w\xf6\xf6d", "line 3 is not UTF-8"),
        (b"format", b"PK\x03\x04\x9c", "Save the file as"),
        (b"mine,rosenbrock", b"bfgs,rosenbrock", "line 4 repeats"),
        (b",", b" ", "no line names the columns"),
    ],
)
def test_unreadable_files_name_the_cause_and_are_left_alone(tmp_path, old, new, cause):
    path, data = tmp_path / "bad.csv", STORED.read_bytes().replace(old, new)
    path.write_bytes(data)
    with pytest.raises(ValueError, match=cause):
        bench.run(["bfgs"], ROSENBROCK, csv=path)
    assert path.read_bytes() == data


@pytest.mark.parametrize(
    ("methods", "problems", "cause"),
    [
        ([], ROSENBROCK, "`methods` is empty"),
        (["bfgs", "bfgs"], ROSENBROCK, "2 times"),
        ([METHODS["plain"]], ROSENBROCK, "a label for each"),
        ({"a\nb": "bfgs"}, ROSENBROCK, "one line"),
        ({"a": jh.as_published("h1"), "b": METHODS["plain"]}, ROSENBROCK, "different tolerances"),
        (["bfgs"], [ROSENBROCK, get("rosenbrock")], "its own name"),
        (["bfgs"], [ROSENBROCK.fun], "must hold"),
    ],
)
def test_bad_calls(methods, problems, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        bench.run(methods, problems)
