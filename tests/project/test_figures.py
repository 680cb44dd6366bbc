"""The benchmarks keep their figures in one file, from which the manual is filled."""

import argparse

import pytest
from matplotlib.figure import Figure

from benchmarks import figures, render, runner
from benchmarks.figures import Entry, Figures
from jaxhybrid.bench import _replicate, _specs, _sweep

PAGE = "Before\n<!-- figures: a -->\nold a\n<!-- end -->\nBetween\n<!-- figures: a-b -->\nold b\n<!-- end -->\nAfter\n"


@pytest.fixture
def page(tmp_path, monkeypatch):
    monkeypatch.setattr(render, "ROOT", tmp_path)
    monkeypatch.setattr(figures, "FILE", tmp_path / "figures.json")
    monkeypatch.setattr(runner, "RESULTS", tmp_path / "results")
    figures.save({})
    (tmp_path / "README.md").touch()
    for folder in ("images", "guide"):
        (tmp_path / "docs" / folder).mkdir(parents=True)
    page = tmp_path / "docs" / "guide" / "page.md"
    page.write_text(PAGE)
    return page


def run(monkeypatch, found, name="speed", cutest=runner._CUTEST):
    monkeypatch.setattr(runner, "_measure", lambda name, options: found)
    report = runner.run(name, argparse.Namespace(cutest=cutest))
    for one, entry in report.found:
        runner.keep(one, entry)
    render.write_pages()
    return report


def test_only_the_named_block_is_replaced(page, monkeypatch):
    picture = figures.png(Figure(figsize=(1, 1)))
    for text in ("first", r"second \1"):
        run(monkeypatch, [Figures("a", [text, figures.table("xy", [(1, 2.5)])], picture)])
    head, tail = page.read_text(encoding="utf-8").split("<!-- end -->", 1)
    assert head.startswith(
        "Before\n<!-- figures: a -->\n\nsecond \\1\n\n| x | y |\n| --- | --- |\n| 1 | 2.5 |\n\n"
        "![a](../images/a.png)\n\n<sub>`python -m benchmarks speed`: JAX "
    )
    assert tail == PAGE.split("<!-- end -->", 1)[1]
    assert render.picture_of("a").read_bytes() == picture


def test_details_and_other_problems_go_only_to_the_results(page, monkeypatch):
    run(monkeypatch, [Figures("c", ["new"], b"picture", is_for_the_manual=False)])
    run(monkeypatch, [Figures("a", ["new"], b"picture")], "cutest", page.with_name("other.txt"))
    assert page.read_text() == PAGE and figures.load() == {} and not render.picture_of("a").exists()
    assert {path.name for path in runner.RESULTS.iterdir()} == {"a.md", "a.png", "c.md", "c.png"}


def test_a_benchmark_that_fails_keeps_what_it_had_found(page, monkeypatch):
    def benchmark():
        yield Figures("a", ["new"])
        raise MemoryError

    assert run(monkeypatch, benchmark()).has_failed
    assert figures.load()["a"].parts == ["new"]


@pytest.mark.parametrize("broken", [PAGE.replace("<!-- end -->", "", 1), PAGE.rpartition("<!-- end -->")[0]])
def test_a_missing_end_swallows_nothing(page, broken, monkeypatch):
    page.write_text(broken)
    with pytest.raises(ValueError, match="of their own"):
        run(monkeypatch, [Figures("a", ["new"])])
    assert page.read_text() == broken


def test_the_manual_shows_each_kept_figure_once_and_as_it_is_kept():
    entries = figures.load()
    texts = {page: page.read_text(encoding="utf-8") for page in render.pages()}
    shown = [found["name"] for text in texts.values() for found in render.BLOCK.finditer(text)]
    assert sorted(shown) == sorted({*entries, "headline", "gpu"})
    assert [page.name for page, text in texts.items() if render.filled(page, entries) != text] == []


def test_the_headline_takes_geometric_means():
    def entry(*rows):
        return Entry("", "0.9.1", "", "", ["A title", figures.table("", rows)], has_picture=False)

    constrained = figures.table(["", "Solved"], [["jaxhybrid", 3], ["In float32", 2], ["SciPy SLSQP", 1]])
    works = render._HEADLINE_SPEEDS.values()
    entries = {
        "cutest": entry(*([name, 1, 2, ""] for name in render._HEADLINE_SOLVERS)),
        "constraints": Entry("", "", "", "", [constrained], has_picture=False),
        "first-answer": entry(["Geometric mean", "", 2.5, 0.9]),
        "speed": entry(*([work, n, *ratios] for work in works for n, ratios in ((2, (1, 2)), (10, (4, 32))))),
    }
    _, constraints, speeds = render.headline(entries)
    assert constraints.rows == [["Solved", "3", "1"]]
    assert "JAX 0.9.1" in speeds.header[0]
    assert [row[1] for row in speeds.rows] == ["2.5", "4.0", "4.0", "4.0"]


def test_a_solver_keeps_its_style_and_a_panel_has_few_lines(stub, tmp_path, monkeypatch):
    problems = _specs.problems
    monkeypatch.setattr(_specs, "problems", lambda *arguments: problems(*arguments)[:1])
    styles = {}
    for experiment, name in ((_replicate.replicate, "2014"), (_replicate.replicate, "2018"), (_sweep.sweep, "2018")):
        for ax in experiment(name, tmp_path, None, False).figure.axes:
            lines = [line for line in ax.lines if "baseline" not in line.get_label()]
            assert len({line.get_color() for line in lines}) == len(lines) <= 5
            for line in lines:
                style = line.get_color(), line.get_linestyle()
                assert styles.setdefault(line.get_label().partition(":")[0], style) == style
