"""The import rules of the package, and the seals of its two kernels."""

import ast
import graphlib
import importlib
import inspect
import itertools
import re
from pathlib import Path

import pytest

import stackful
from stackful import _core
from stackful._core.record import Record
from tests.support import run_script

PACKAGE = Path(stackful.__file__).parent
FLOORS = {
    0: "_base",
    1: "_core",
    2: "_generators _scope",
    3: "__init__ _one_copy go lua",
    4: "tasks",
    5: "aio net steps debug testing _pytest_plugin",
}
FLOOR_OF = {name: floor for floor, names in FLOORS.items() for name in names.split()}
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
}


def imports(module):
    """Every module that this one imports when it runs, at any depth in its code."""
    tree = ast.parse(MODULES[module].read_text())
    tree.body = [n for n in tree.body if not ast.unparse(n).startswith("if TYPE_CHECKING:")]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (resolve(alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = module.split(".")[: -node.level] if node.level else []
            source = ".".join([*base, *filter(None, [node.module])])
            for alias in node.names:
                inner = resolve(f"{source}.{alias.name}")
                yield inner if inner in MODULES else resolve(source)


def resolve(name):
    return f"{name}.__init__" if f"{name}.__init__" in MODULES else name


def floor(module):
    return FLOOR_OF[module.split(".")[1]]


@pytest.mark.parametrize("module", sorted(MODULES))
def test_no_module_imports_a_higher_floor_or_what_its_floor_may_not(module):
    for imported in imports(module):
        top = imported.split(".")[0]
        assert top != "stackful" or floor(imported) <= floor(module)
        assert top != "greenlet" or floor(module) == 1
        assert top != "asyncio" or floor(module) >= 4


def test_there_is_no_import_circle():
    graph = {module: set(imports(module)) & set(MODULES) for module in MODULES}
    assert graph["stackful._generators.pull"] >= {
        "stackful._generators.generator",
        "stackful._core.__init__",
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_importing_the_package_leaves_asyncio_alone():
    script = "import sys, stackful, stackful.lua, stackful.go; print('asyncio' in sys.modules)"
    assert run_script(script) == ["False"]


KERNELS = "stackful._core.", "stackful.tasks._kernel."
FIELDS = {name for name, field in vars(Record).items() if inspect.ismemberdescriptor(field)}


def trespasses(module, source):
    """What a module imports from a kernel other than its own, and that kernel does not export."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = module.split(".")[: -node.level] if node.level else []
            origin = ".".join([*base, *filter(None, [node.module])])
            names = [f"{origin}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) in ("_core", "_kernel"):
            names = [KERNELS[node.value.id == "_kernel"] + node.attr]
        else:
            continue
        for name, kernel in itertools.product(names, KERNELS):
            exported = importlib.import_module(kernel[:-1]).__all__
            foreign = name.startswith(kernel) and not module.startswith(kernel)
            if foreign and name.removeprefix(kernel) not in exported:
                yield name


def field_writes(source):
    """The stores that may be to a fiber: to a name of its fields, on what may be one."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute) and not isinstance(node.ctx, ast.Load):
            owner, name = ast.unparse(node.value), node.attr
        elif isinstance(node, ast.Call) and "setattr" in ast.unparse(node.func) and node.args[1:]:
            owner, name = ast.unparse(node.args[0]), getattr(node.args[1], "value", None)
        else:
            continue
        if name in FIELDS and not owner.endswith(("self", "engine", "error")):
            yield f"{owner}.{name}"


@pytest.mark.parametrize("module", sorted(MODULES))
def test_a_kernel_is_used_only_through_its_interface(module):
    source = MODULES[module].read_text()
    assert list(trespasses(module, source)) == []
    assert module.startswith(KERNELS) or list(field_writes(source)) == []


@pytest.mark.parametrize(
    "line",
    [
        "from .._core.fiber import Fiber",
        "from .._core import switch",
        "import stackful.tasks._kernel.engine",
        "from ..tasks._kernel import waiter",
        "_core.switch.resume(co)",
        "running().divert = print",
        "a, self._fiber.depth = 1, 2",
        "link.no_yields += ('reason',)",
        "setattr(fiber, 'state', 3)",
    ],
)
def test_a_breach_of_a_kernel_is_noticed(line):
    assert len([*trespasses("stackful.net._stream", line), *field_writes(line)]) == 1


def test_the_core_exports_only_what_is_used_above_it():
    above = "".join(p.read_text() for m, p in MODULES.items() if not m.startswith(KERNELS[0]))
    assert set(_core.__all__) - set(re.findall(r"\w+", above)) == set()
