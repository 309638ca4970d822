"""Imports run one way, in the order that docs/development.md gives. Only the source is read."""

import ast
import re
from functools import cache
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path
from typing import NamedTuple

import smallarea

ROOT = Path(__file__).parents[1]
SOURCE = ROOT / "python"
ORDER = [
    "data",
    "survey",
    "benchmarking",
    "results",
    "models",
    "storage",
    "reporting",
    "runs",
    "jobs",
    "cli",
]
CORE_ORDER = ["math", "summary", "benchmark", "lognormal", "effects", "sampler", "likelihoods"]
ENTRY_POINTS = {"smallarea", "smallarea.__main__"}

# Methods such as `fit.save` and `fit.report` call on later packages, and load them when they run.
LATE_IMPORTS = {
    ("smallarea.results._estimates", "storage"),
    ("smallarea.results._fit", "storage"),
    ("smallarea.results._outputs", "reporting"),
}


class Import(NamedTuple):
    importer: str
    module: str
    name: str | None  # None where the module itself is imported
    is_late: bool  # inside a function, or for type checkers only


def module_of(path):
    return ".".join(path.relative_to(SOURCE).with_suffix("").parts).removesuffix(".__init__")


def import_statements(node, is_late=False):
    if isinstance(node, ast.Import | ast.ImportFrom):
        yield node, is_late
    is_for_types = isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"
    is_late = is_late or is_for_types or isinstance(node, ast.FunctionDef)
    for child in ast.iter_child_nodes(node):
        if not isinstance(child, ast.expr):
            yield from import_statements(child, is_late)


@cache
def own_imports():
    paths = sorted((SOURCE / "smallarea").rglob("*.py"))
    modules, found = {"smallarea._core", *map(module_of, paths)}, []
    for path in paths:
        importer, package = module_of(path), module_of(path.with_name("__init__.py"))
        for node, is_late in import_statements(ast.parse(path.read_bytes())):
            for alias in node.names:
                module, name = alias.name, None
                if isinstance(node, ast.ImportFrom):
                    origin = resolve_name("." * node.level + (node.module or ""), package)
                    module = f"{origin}.{alias.name}"
                    if module not in modules:
                        module, name = origin, alias.name
                if module in modules:
                    found.append(Import(importer, module, name, is_late))
    return found


def rank(module):
    """Helpers such as `_errors` come before every package, and the entry points after them."""
    if module in ENTRY_POINTS:
        return len(ORDER)
    package = module.split(".")[1]
    return ORDER.index(package) if package in ORDER else -1


def imports_of_later_packages():
    return [each for each in own_imports() if rank(each.module) > rank(each.importer)]


def test_the_order_is_the_documented_one_and_has_every_package():
    text = (ROOT / "docs/development.md").read_text(encoding="utf-8")
    assert ", ".join(f"`{package}`" for package in ORDER) in text
    assert {path.parent.name for path in SOURCE.glob("smallarea/*/__init__.py")} == set(ORDER)


def test_each_folder_of_the_core_includes_only_earlier_ones():
    text = (ROOT / "docs/development.md").read_text(encoding="utf-8")
    assert ", ".join(f"`{folder}`" for folder in CORE_ORDER) in text
    for top in ROOT / "cpp/include/smallarea", ROOT / "cpp/src":
        assert {path.name for path in top.iterdir()} == set(CORE_ORDER)
        for path in top.rglob("*.?pp"):
            allowed = CORE_ORDER[: CORE_ORDER.index(path.relative_to(top).parts[0]) + 1]
            included = re.findall(r'#include "smallarea/(\w+)/', path.read_text(encoding="utf-8"))
            assert set(included) <= set(allowed), path


def test_loading_a_package_loads_no_later_one():
    assert [each for each in imports_of_later_packages() if not each.is_late] == []


def test_late_imports_of_later_packages_are_those_listed():
    late = [each for each in imports_of_later_packages() if each.is_late]
    assert {(each.importer, each.module.split(".")[1]) for each in late} == LATE_IMPORTS


def test_modules_load_without_a_cycle():
    modules = TopologicalSorter()
    for each in own_imports():
        if not each.is_late:
            modules.add(each.importer, each.module)
    modules.prepare()


def test_no_module_imports_the_private_names_of_another():
    assert [each for each in own_imports() if re.match(r"_[^_]", each.name or "")] == []


def test_every_public_name_loads_and_is_listed():
    assert all(getattr(smallarea, name) is not None for name in smallarea.__all__)
    assert set(smallarea.__all__) <= set(dir(smallarea))
    assert not hasattr(smallarea, "no_such_name")
