"""The import rules of the package, and the seals of its two kernels."""

import ast
import graphlib
import importlib
import inspect
import itertools
import re
import tokenize
from pathlib import Path

import pytest

import stackful
from stackful._core.fiber import Record
from tests.support import run_script

PACKAGE = Path(stackful.__file__).parent
# Lowest first. A module belongs to the longest name here that its own begins with.
FLOORS = [
    "_base",
    "_core",
    "_generators _scope",
    "__init__ _one_copy go lua",
    "tasks._kernel",
    "tasks._sync",
    "tasks",
    "tasks._asyncio",
    "tasks._system",
    "tasks._loops",
    "tasks.__init__",
    "aio net steps debug testing",
]
FLOOR_OF = {name: floor for floor, names in enumerate(FLOORS) for name in names.split()}
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
}


def imports(module, source=None):
    """Every module that this one imports, at any depth in its code, and for type checkers too."""
    for node in ast.walk(ast.parse(source or MODULES[module].read_text())):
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
    parts = module.split(".")[1:]
    return FLOOR_OF.get(".".join(parts[:2]), FLOOR_OF[parts[0]])


def misplaced(module, source=None):
    """What a module imports that its floor may not."""
    for imported in imports(module, source):
        top = imported.split(".")[0]
        if (
            (top == "stackful" and floor(imported) > floor(module))
            or (top == "greenlet" and floor(module) != FLOOR_OF["_core"])
            or (top == "asyncio" and floor(module) < FLOOR_OF["tasks._kernel"])
        ):
            yield imported


@pytest.mark.parametrize("module", sorted(MODULES))
def test_no_module_imports_a_higher_floor_or_what_its_floor_may_not(module):
    assert list(misplaced(module)) == []


@pytest.mark.parametrize(
    ("module", "source"),
    [
        ("_core.fiber", "if TYPE_CHECKING:\n    from ..tasks._kernel import Runner"),
        ("tasks._kernel.engine", "def f():\n    from .._asyncio import proxy"),
        ("tasks._time", "from ._loops.own import run"),
        ("go", "import greenlet"),
        ("_generators.pull", "import asyncio"),
    ],
)
def test_an_upward_import_is_noticed(module, source):
    assert len(list(misplaced(f"stackful.{module}", source))) == 1


def test_there_is_no_import_circle():
    graph = {module: set(imports(module)) & set(MODULES) - {module} for module in MODULES}
    assert graph["stackful._generators.pull"] >= {
        "stackful._generators.generator",
        "stackful._core.__init__",
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def rooms_graph(folder, graph):
    """Which of a folder's own files and folders import which. Its `__init__` is left out."""
    prefix = ".".join(folder.relative_to(PACKAGE.parent).parts) + "."
    rooms = {m: m.removeprefix(prefix).split(".")[0] for m in graph if m.startswith(prefix)}
    edges = {room: set() for room in rooms.values() if room != "__init__"}
    for module, room in rooms.items():
        if room in edges:
            edges[room] |= {rooms.get(each) for each in graph[module]} & edges.keys() - {room}
    return edges


@pytest.mark.parametrize(
    "folder", sorted({path.parent for path in MODULES.values()}), ids=lambda f: f.name
)
def test_there_is_no_import_circle_between_folders(folder):
    graph = {module: set(imports(module)) for module in MODULES}
    graphlib.TopologicalSorter(rooms_graph(folder, graph)).prepare()


def test_a_circle_between_folders_is_noticed():
    graph = {module: set(imports(module)) for module in MODULES}
    graph["stackful._core.c.__init__"].add("stackful._core.twins.faces")
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(rooms_graph(PACKAGE / "_core", graph)).prepare()


@pytest.mark.parametrize(
    "folder", sorted({path.parent for path in MODULES.values()}), ids=lambda f: f.name
)
def test_a_folder_states_its_job(folder):
    assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text()))


def identifiers(path):
    """The names in a Python or C file, without its strings and comments."""
    if path.suffix != ".py":
        return set(re.findall(r"\w+", re.sub(r'/\*.*?\*/|".*?"', "", path.read_text(), flags=re.S)))
    with path.open() as file:
        return {
            t.string for t in tokenize.generate_tokens(file.readline) if t.type == tokenize.NAME
        }


def test_the_core_does_not_know_that_tasks_exist():
    files = [p for p in (PACKAGE / "_core").rglob("*") if p.suffix in (".py", ".c", ".h")]
    names = {name for path in files for name in identifiers(path)}
    assert {"Fiber", "stackful_switch"} <= names
    assert {name for name in names if re.search("task|nursery|cancel", name, re.I)} == set()


def test_two_folders_know_the_tasks_and_futures_of_asyncio():
    words = "Task|Future|CancelledError|current_task|all_tasks|ensure_future|isfuture|wait"
    uses = re.compile(rf"(?<![`_])asyncio\.({words})\b|create_(future|task)|from asyncio")
    folders = {path.parent.name for path in MODULES.values() if uses.search(path.read_text())}
    assert folders == {"_asyncio", "aio"}


def test_importing_the_package_leaves_the_slowest_standard_modules_alone():
    script = """
        import sys
        before = set(sys.modules)
        import stackful
        print({"inspect", "traceback"} & set(sys.modules) - before)
    """
    assert run_script(script) == ["set()"]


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
        "running().hooks = None",
        "a, self._fiber.depth = 1, 2",
        "link.no_yields += ('reason',)",
        "setattr(fiber, 'state', 3)",
    ],
)
def test_a_breach_of_a_kernel_is_noticed(line):
    assert len([*trespasses("stackful.net._stream", line), *field_writes(line)]) == 1


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_kernel_exports_only_what_is_used_above_it(kernel):
    above = set().union(*(identifiers(p) for m, p in MODULES.items() if not m.startswith(kernel)))
    assert set(importlib.import_module(kernel[:-1]).__all__) - above == set()
