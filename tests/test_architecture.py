"""The structure that docs/architecture.md describes."""

import ast
import dataclasses
import graphlib
import re
from pathlib import Path

import jaxes
from jaxes.wrappers import stack
from tests.helpers import finish, python

PACKAGE = Path(jaxes.__file__).parent
FOLDERS = ["utils", "space", "core", "wrappers", "strategies", "lowrank", "storage", "run"]
SOURCES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path.read_text(encoding="utf-8")
    for path in PACKAGE.rglob("*.py")
    if path.stem != "__init__"
}


def imported_by(module):
    nodes = ast.walk(ast.parse(SOURCES[module]))
    imports = [node for node in nodes if isinstance(node, ast.ImportFrom) and node.module]
    names = {f"{node.module}.{alias.name}" for node in imports for alias in node.names}
    names |= {node.module for node in imports}
    return {
        name.removeprefix("jaxes.") for name in names if name.startswith("jaxes.")
    } & SOURCES.keys()


def height(module):
    folder = module.partition(".")[0]
    return FOLDERS.index(folder) if folder in FOLDERS else len(FOLDERS)


def test_imports_point_one_way():
    graph = {module: imported_by(module) for module in SOURCES}
    assert "core.state" in graph["core.step"]
    upwards = [(a, b) for a, imported in graph.items() for b in imported if height(b) > height(a)]
    assert upwards == []
    graphlib.TopologicalSorter(graph).prepare()  # This raises an error if there is a cycle.


def test_the_state_is_small_and_no_wrapper_reads_anothers():
    assert len(dataclasses.fields(jaxes.State)) <= 16
    for kind in stack._ORDER:
        source = SOURCES[kind.__module__.removeprefix("jaxes.")]
        owners = set(re.findall(r"(\w+)\.(?:(?:own|with_own|is_in)\(|wrappers\[)", source))
        assert owners <= {"self", "cls"}, kind


UNTOUCHED = """
import sys
leave = sys.exit
import jaxes
ours = {name: module for name, module in sys.modules.items() if name.startswith("jaxes")}
assert all(module.__name__ == name and module.__file__ for name, module in ours.items())
assert sys.exit is leave
"""


def test_importing_installs_no_stand_ins_and_patches_nothing():
    assert finish(python(UNTOUCHED)) == [0]
