"""The import rules of the package, and its public names."""

import ast
import graphlib
import importlib
from pathlib import Path

import pytest

import stackful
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


PUBLIC = {
    "stackful": "Coroutine CoroutineError Feeder Generator Scope State accelerated chunks consumer"
    " current generator no_yield pull transfer yield_ yield_from",
    "stackful.lua": "LuaError Result assert_ coroutine error pcall xpcall",
    "stackful.lua.coroutine": "close create isyieldable resume running status traceback wrap"
    " yield_",
    "stackful.tasks": "CLOSED CancelScope Cancelled Channel ChannelClosed Continuation Deadlock"
    " Event Host Lock Nursery Scheduler Semaphore Task TaskCancelled ThreadHost TkHost WouldBlock"
    " after await_ checkpoint current_task current_time fail_after fail_at gather move_on_after"
    " move_on_at next_step nursery produce race run select sleep supervisor suspend tick"
    " to_thread",
    "stackful.aio": "call iterate",
    "stackful.net": "Listener Stream connect listen serve",
    "stackful.steps": "Chain first",
    "stackful.debug": "dump listen live",
    "stackful.testing": "VirtualClock",
    "stackful.go": "ErrCanceled coro_new iter_pull iter_pull2",
}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_public_names_are_these_and_no_more(name):
    module = importlib.import_module(name)
    assert sorted(module.__all__) == sorted(PUBLIC[name].split())
    assert all(hasattr(module, public) for public in module.__all__)
