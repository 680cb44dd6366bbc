"""The benchmarks write their tables and pictures into the manual."""

import pytest
from matplotlib.figure import Figure

from benchmarks import headline, report
from jaxhybrid.bench import _replicate, _specs, _sweep

PAGE = "Before\n<!-- figures: a -->\nold a\n<!-- end -->\nBetween\n<!-- figures: a-b -->\nold b\n<!-- end -->\nAfter\n"


@pytest.fixture
def page(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "DOCS", tmp_path)
    monkeypatch.setattr(report, "FOLDER", tmp_path / "results")
    (tmp_path / "page.md").write_text(PAGE)
    return tmp_path / "page.md"


def test_only_the_named_block_is_replaced(page):
    for text in ("first", r"second \1"):
        with report.running("make it"):
            report.publish("a", text, figure=Figure(figsize=(1, 1)))
    head, tail = page.read_text(encoding="utf-8").split("<!-- end -->", 1)
    assert head.startswith("Before\n<!-- figures: a -->\n\nsecond \\1\n\n![a](images/a.png)\n\n<sub>`make it`: JAX ")
    assert tail == PAGE.split("<!-- end -->", 1)[1]
    assert (page.parent / "images" / "a.png").exists()


def test_what_the_manual_does_not_ask_for_goes_only_to_the_results(page):
    report.publish("c", "new", figure=Figure(figsize=(1, 1)))
    with report.running("make it on other problems", into_docs=False):
        report.publish("a", "new", figure=Figure(figsize=(1, 1)))
    assert page.read_text() == PAGE and not (page.parent / "images").exists()
    assert {path.name for path in report.FOLDER.iterdir()} == {"a.md", "a.png", "c.md", "c.png"}


def test_a_missing_end_does_not_swallow_the_next_block(page):
    broken = PAGE.replace("<!-- end -->", "", 1)
    page.write_text(broken)
    with pytest.raises(ValueError, match="of its own"):
        report.publish("a", "new")
    assert page.read_text() == broken


def test_the_readme_has_the_figures_of_the_manual():
    assert headline.tables() in headline.README.read_text(encoding="utf-8")


def test_the_headline_takes_geometric_means(page):
    def block(name, *rows):
        return f"<!-- figures: {name} -->\n{report.table(*rows)}\n<sub>JAX 0.9.1, CPU.</sub>\n<!-- end -->\n"

    speeds = [[work, n, *ratios] for work in headline._SPEEDS.values() for n, ratios in ((2, (1, 2)), (10, (4, 32)))]
    first = block("first-answer", "abc", [["Geometric mean", 2.5, 0.9]])
    (page.parent / "performance.md").write_text(first + block("speed", "abcd", speeds))
    lines = headline._speed().splitlines()
    assert [line.split("|")[2].strip() for line in lines] == ["JAX 0.9.1", "---", "2.5", "4.0", "4.0", "4.0"]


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
