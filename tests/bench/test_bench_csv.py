"""The CSV's formats, names that a spreadsheet would change, and rows typed by hand."""

import codecs
import csv
import io
from pathlib import Path

import pytest

from jaxhybrid import bench
from jaxhybrid.problems import Problem

# Each was written by its format, and is never regenerated.
FORMAT_1, FORMAT_2 = (Path(__file__).parents[1] / "fixtures" / f"bench-format-{name}.csv" for name in ("1-names", "2"))
NAMES = [("=best", "-x²"), ("'=best", "'tis"), ("η-скан", "@home"), ("1e-4", "+1"), ("plain", "wood")]
BOWL = Problem("bowl", lambda x: x @ x, [[1.0, 2.0]])
PEER = "1,scipy,bowl,2,0,True,CONVERGED,3,4,0.01,0.0,1e-9,,"


def cells(path):
    return list(csv.DictReader(io.StringIO(path.read_text(encoding="utf-8-sig"))))


@pytest.fixture
def path(tmp_path, stub):
    """A file with one run."""
    bench.run(["bfgs"], BOWL, csv=tmp_path / "runs.csv")
    return tmp_path / "runs.csv"


@pytest.mark.parametrize("stored", [FORMAT_1, FORMAT_2], ids=lambda stored: stored.stem)
def test_each_format_gives_the_names_as_they_were(stored):
    runs = bench.read_csv(stored)
    assert [run[:2] for run in runs] == NAMES
    assert {run[2:12] for run in runs} == {(2, 0, True, "CONVERGED", 35, 44, 0.000125, -2.5, 1.5e-07, "")}


def test_continuing_format_1_marks_its_names_and_keeps_their_meaning(tmp_path, stub):
    path = tmp_path / "runs.csv"
    path.write_bytes(FORMAT_1.read_bytes())
    with pytest.warns(UserWarning, match="kept as"):
        added = bench.run(["bfgs"], BOWL, csv=path)
    assert bench.read_csv(path) == bench.read_csv(FORMAT_1) + added
    assert [row["method"] for row in cells(path)] == ["'=best", "''=best", "η-скан", "'1e-4", "plain", "bfgs"]
    assert (tmp_path / "runs.csv.1.bak").read_bytes() == FORMAT_1.read_bytes()


def test_continuing_a_file_leaves_its_rows_as_they_are(tmp_path, stub):
    path = tmp_path / "runs.csv"
    path.write_bytes(FORMAT_2.read_bytes())
    bench.run(["cg"], BOWL, csv=path)
    assert path.read_bytes().startswith(codecs.BOM_UTF8 + FORMAT_2.read_bytes().removeprefix(codecs.BOM_UTF8))
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("name", ["=1+1", "+a", "-a", "@a", "＝a", "'a", "'=a", "''", "007", "1e-4", "3/4", "True"])
def test_a_name_that_a_spreadsheet_would_change_is_marked(name, tmp_path, stub):
    path, problem = tmp_path / "runs.csv", Problem(name, BOWL.fun, BOWL.starts)
    runs = bench.run({name: "bfgs"}, problem, csv=path)
    [row] = cells(path)
    assert row["method"] == row["problem"] == f"'{name}"
    assert bench.read_csv(path) == runs == bench.run({name: "bfgs"}, problem, csv=path)
    assert len(stub) == 1


def test_names_survive_a_spreadsheet_that_takes_the_marks_off(tmp_path):
    path = tmp_path / "runs.csv"
    path.write_bytes(FORMAT_2.read_bytes().replace(b",'", b","))
    assert [run[:2] for run in bench.read_csv(path) if run.problem == "'tis"] == [("=best", "'tis")]
    assert [run[:2] for run in bench.read_csv(path) if run.problem != "'tis"] == [NAMES[0], *NAMES[2:]]


def test_the_first_character_beyond_ascii_brings_a_byte_order_mark(path):
    before = path.read_bytes()
    assert before.startswith(b"format")
    runs = bench.run({"bfgs": "bfgs", "η": "cg", "共役": "cg"}, BOWL, csv=path)
    assert path.read_bytes().startswith(codecs.BOM_UTF8 + before)
    assert bench.read_csv(path) == runs


@pytest.mark.parametrize("settings", ["", "scipy", "v1.16", "(gtol=1e-6)"])
@pytest.mark.parametrize("end", ["", "\n"])
@pytest.mark.filterwarnings("ignore:Rewriting")
def test_a_peers_row_typed_by_hand(path, settings, end):
    path.write_text(path.read_text() + PEER + settings + end)
    ours, peer = bench.read_csv(path)
    assert (peer.method, peer.nfev, peer.settings) == ("scipy", 4, settings)
    added = bench.run(["cg"], BOWL, csv=path)
    assert bench.read_csv(path) == [ours, peer, *added]


def test_an_incomplete_last_row_is_quoted(path):
    path.write_text(path.read_text() + PEER.rstrip(","))
    with pytest.warns(UserWarning, match="left out: 1,scipy,bowl"):
        assert len(bench.read_csv(path)) == 1


def test_a_peers_row_is_not_taken_for_ours(path):
    path.write_text(path.read_text() + PEER + "\n")
    with pytest.raises(ValueError, match="empty `settings`"):
        bench.run({"scipy": "bfgs"}, BOWL, csv=path)


def test_a_row_cut_just_before_its_settings_is_run_again(path, stub):
    whole = path.read_bytes()
    path.write_bytes(whole[: whole.rindex(b",") + 1])
    with pytest.warns(UserWarning, match="kept as"):
        bench.run(["bfgs"], BOWL, csv=path)
    assert (len(stub), path.read_bytes()) == (2, whole)


def test_the_table_states_each_tolerance(path):
    assert "Solved: f is finite and the norm of the gradient is at most 1e-06." in bench.table(bench.read_csv(path))
    bench.run(["cg"], BOWL, gtol=0.025, csv=path)
    path.write_text(path.read_text() + PEER)
    ours, loose, peer = (line for line in bench.table(bench.read_csv(path)).splitlines() if line.startswith("Solved"))
    assert "(bfgs)" in ours and "1e-06" in ours
    assert "(cg)" in loose and "0.025" in loose
    assert "(scipy)" in peer and "not recorded" in peer
