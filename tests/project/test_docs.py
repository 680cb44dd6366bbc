"""The manual's Python blocks run, and its links lead somewhere."""

import contextlib
import re
import sys
import textwrap
import types
from pathlib import Path
from urllib.parse import unquote, urlsplit

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxhybrid as jh

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
FENCED = re.compile(r"^ *```(?P<language>\w*)[^\n]*\n(?P<body>.*?)^ *```$", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"""\]\(<?([^)>\s]+)|^\[[^\]^]+\]: +(\S+)|\b(?:src|href)=["']([^"']+)""", re.MULTILINE)


def blocks(text):
    """Each Python block, padded so that a traceback gives its line in the page."""
    return [
        "\n" * text.count("\n", 0, block.start("body")) + textwrap.dedent(block["body"])
        for block in FENCED.finditer(text)
        if block["language"] == "python"
    ]


def read(page):
    return page.read_text(encoding="utf-8")


@contextlib.contextmanager
def as_a_new_user():
    """JAX's default precision, so a page that needs float64 must ask for it; afterwards, every setting as it was."""
    before = dict(jax.config.values)
    jax.config.update("jax_enable_x64", False)
    try:
        yield
    finally:
        plt.close("all")
        for name, value in before.items():
            if jax.config.values[name] != value:
                jax.config.update(name, value)


def run(page, monkeypatch):
    """Run the page's blocks in one module, which is registered so that dataclasses and pickle can find it."""
    module = types.ModuleType("page")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.setattr(plt, "show", lambda: None)
    with as_a_new_user():
        for block in blocks(read(page)):
            exec(compile(block, str(page), "exec"), vars(module))
    return {name: value for name, value in vars(module).items() if not name.startswith("__")}


def anchors(page):
    """The headings, as GitHub names them."""
    headings = re.findall(r"^#+ +(.+?) *$", FENCED.sub("", read(page)), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCED.sub("", read(page)))
    broken = []
    for link in map("".join, LINK.findall(prose)):
        url = urlsplit(link)
        if url.scheme or url.netloc:
            continue
        target = page.parent / unquote(url.path) if url.path else page
        if not target.exists() or (
            url.fragment and target.suffix == ".md" and unquote(url.fragment) not in anchors(target)
        ):
            broken.append(link)
    return broken


def check_the_recipes(page):
    """Against statsmodels, whose Poisson regression on time is the same model."""
    from statsmodels.api import GLM, families

    design = np.column_stack([np.ones(200), -page.seconds])
    robust = GLM(page.clumped, design, families.Poisson()).fit(cov_type="HC0")
    stderr = page.robust_stderr
    assert_allclose([stderr["size"] / page.rough.x["size"], stderr["rate"]], robust.bse, rtol=1e-3)

    counts = page.few[1]
    most = GLM(counts, design, families.Poisson()).fit()

    def excess(rate):
        return most.llf - GLM(counts, design[:, :1], families.Poisson(), offset=-rate * page.seconds).fit().llf - 1.92

    ends = [scipy.optimize.brentq(excess, most.params[1], far) for far in (-1000, 3000)]
    assert_allclose(np.asarray(page.inside)[[0, -1]], ends, atol=2)  # the spacing of the grid


def with_blocks():
    """Each page but the first compiles several whole examples."""
    for page in (page for page in PAGES if blocks(read(page))):
        yield pytest.param(page, id=page.name, marks=() if page.name == "first-fit.md" else pytest.mark.slow)


@pytest.mark.parametrize("page", list(with_blocks()))
def test_the_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = dict(jax.config.values)
    names = run(page, monkeypatch)
    assert names
    if page.name == "errors.md":
        check_the_recipes(types.SimpleNamespace(**names))
    assert {name: jax.config.values[name] for name in before} == before


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_and_images_exist(page):
    assert broken_links(page) == []


def test_the_reference_has_every_public_name():
    text = read(ROOT / "docs/appendix/reference.md")
    listed = re.findall(r"^::: jaxhybrid\.(\S+)", text, re.MULTILINE)
    assert set(jh.__all__) - set(listed) == {"METHODS"} and "`METHODS`" in text


def test_the_guide_to_failures_has_every_status_with_its_code():
    rows = re.findall(r"^\| \[?`([A-Z_]+)`\S* \| (−?\d+) \|", read(ROOT / "docs/guide/failures.md"), re.MULTILINE)
    assert {name: int(code.replace("−", "-")) for name, code in rows} == jh.Status.__members__


def test_a_failing_block_is_reported_at_its_line_and_leaves_no_setting_behind(tmp_path, monkeypatch):
    page = tmp_path / "page.md"
    page.write_text(
        "```python\nimport jax\njax.config.update('jax_debug_nans', True)\nzero = 0\n```\n"
        "```sh\nnot python\n```\n"
        "- In a list:\n  ```python\n  1 / zero\n  ```\n"
    )
    with pytest.raises(ZeroDivisionError) as caught:
        run(page, monkeypatch)
    assert caught.traceback[-1].lineno + 1 == 11
    assert jax.config.jax_enable_x64
    assert not jax.config.jax_debug_nans


def test_broken_links_are_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# The `step` size\n[a](page.md) [b](#the-step-size) [c](https://example.org/x) `f[0](x)`\n"
        '[d](gone.md) ![e](gone.png) [f](page.md#gone) <img src="gone.svg">\n\n[g]: gone.txt\n'
    )
    assert broken_links(page) == ["gone.md", "gone.png", "page.md#gone", "gone.svg", "gone.txt"]
