"""Imports point one way."""

import ast
import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[2] / "jaxhybrid"
# From the top down. Each may import from the rows below it, and not from its neighbours.
LAYERS = [
    ["__main__"],
    ["bench"],
    ["__init__", "problems", "plot"],
    ["interop"],
    ["_fitting"],
    ["_api"],
    ["_batch", "_sensitivity"],
    ["_drivers"],
    ["_solver"],
    ["_methods"],
    ["directions", "curvature", "linesearch", "_tracing"],
    ["_arrays"],
    ["_util"],
    ["_formats"],
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}


def imported(source):
    """The parts of the package that this code imports from, also inside functions."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                package, part, *_ = *f"{prefix}{alias.name}".split("."), None
                if package == "jaxhybrid":
                    yield part if part in DEPTH else "__init__"


def upward(part, source):
    return {other for other in imported(source) if other != part and DEPTH[other] <= DEPTH[part]}


@pytest.mark.parametrize("part", sorted({path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}))
def test_each_part_imports_only_from_below(part):
    for file in [PACKAGE / part] if part.endswith(".py") else (PACKAGE / part).rglob("*.py"):
        assert not upward(part.removesuffix(".py"), file.read_text(encoding="utf-8")), file


def test_the_solver_knows_nothing_of_tracing():
    for file in (PACKAGE / "_solver").rglob("*.py"):
        assert "_tracing" not in imported(file.read_text(encoding="utf-8")), file


@pytest.mark.parametrize("part", ["_drivers", "_batch", "_sensitivity"])
def test_the_drivers_know_only_the_protocol(part):
    for file in (PACKAGE / part).rglob("*.py"):
        source = file.read_text(encoding="utf-8")
        assert not {"_methods", "directions", "curvature", "linesearch"} & set(imported(source)), file
        assert set(re.findall(r"jaxhybrid\._solver\W+(\w+)", source)) <= {"protocol", "status"}, file


def test_each_way_to_import_upwards_is_noticed():
    source = "import jaxhybrid._api.call\nfrom jaxhybrid import minimize, linesearch\nfrom jaxhybrid._util import part"
    assert upward("curvature", source) == {"_api", "__init__", "linesearch"}
