"""Imports point one way, which is what keeps the checker independent of the searches."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import mptbridge

PACKAGE = Path(mptbridge.__file__).parent

# A place may import itself and those on earlier lines, but none beside it. A module that is not named belongs to
# the folder that holds it, and "" is the top level.
ORDER = [
    ["arrays", "clock", "errors", "forking"],
    ["kernel", "options", "solver"],
    ["geometry"],
    ["model"],
    ["simulation", "checker"],
    ["search"],
    ["questions"],
    ["results"],
    ["bridge.paths"],
    ["bridge.mat"],
    ["bridge.parts"],
    ["bridge.native"],
    ["bridge.importers"],
    ["bridge"],
    [""],
    ["batch"],
    ["cli"],
    ["__main__"],
]
LINES = {place: line for line, places in enumerate(ORDER) for place in places}
# The checker makes its own view of a problem, and takes none of those that the searches use.
NOT_FOR_THE_CHECKER = {
    "model.partition",
    "geometry.triangulation",
    "model.posing",
    "solver",
}

FILES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py" and "_shipped" not in path.parts
}


def imports(source):
    """The package's modules that the source imports anywhere: in functions and for type checking too."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "a relative import"
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                is_module = whole.removeprefix("mptbridge.") in FILES
                # A public name would hide where it comes from.
                assert node.module != "mptbridge" or is_module or alias.name == "__version__", whole
                found.add(whole if is_module else node.module)
    return {name.removeprefix("mptbridge.") for name in found if name.startswith("mptbridge.")}


def place_of(module):
    return module if module in LINES else place_of(module.rpartition(".")[0])


def backward(module, imported):
    here = place_of(module)
    return {name for name in imported if place_of(name) != here and LINES[place_of(name)] >= LINES[here]}


@pytest.fixture(scope="module")
def graph():
    return {module: imports(path.read_text(encoding="utf-8")) for module, path in FILES.items()}


def test_imports_point_one_way(graph):
    assert {module: wrong for module in graph if (wrong := backward(module, graph[module]))} == {}


def test_no_modules_import_each_other(graph):
    assert set(TopologicalSorter(graph).static_order()) == set(FILES)


def test_the_checker_keeps_to_itself(graph):
    used = set().union(*(graph[module] for module in graph if place_of(module) == "checker"))
    assert "model.problem" in used and not used & NOT_FOR_THE_CHECKER


def test_every_place_exists():
    assert set(LINES) - set(FILES) == {""}


@pytest.mark.parametrize(
    ("module", "source"),
    [
        ("questions.review", "def f():\n    from mptbridge.results.result import Result"),
        ("bridge.mat.values", "if TYPE_CHECKING:\n    from mptbridge.bridge import loading"),
        ("checker.cover", "import mptbridge.simulation.quick"),
        ("geometry.new", "from mptbridge import api"),
    ],
)
def test_a_backward_import_is_noticed(module, source):
    assert backward(module, imports(source))


def test_every_public_name_loads():
    for name in mptbridge.__all__:
        assert getattr(mptbridge, name).__name__ == name
